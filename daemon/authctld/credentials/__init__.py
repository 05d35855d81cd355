"""The only code that can read a secret."""
