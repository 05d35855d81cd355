"""The activity log: who had which key, and when."""
