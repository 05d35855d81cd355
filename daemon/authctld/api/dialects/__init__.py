"""The plain API in each cloud's dialect. Nothing here does I/O."""
