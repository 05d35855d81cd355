"""Find credentials where people keep them. Nothing here prints, or talks to the daemon."""
