"""What is known about the account behind a credential: whose it is, and its limits. No secret."""
