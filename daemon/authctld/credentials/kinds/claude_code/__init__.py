"""Claude Code as a peer: its credentials file, its locks and its command."""
