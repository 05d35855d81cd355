"""One file or folder for each kind of credential. `kind.py` says what a kind must provide."""
