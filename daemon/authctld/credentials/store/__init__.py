"""Secrets at rest: one encrypted file, and the holder of its key."""
