"""Stop the daemon, and put it under a service manager. The commands say how that went."""
