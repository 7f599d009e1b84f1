"""The client, and the errors and values that it shares with workers."""
