"""`run --sandbox`: the tool runs under bubblewrap, where it can get no credential."""
