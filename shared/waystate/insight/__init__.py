"""What a definition does, and what a change would do. Like the run, it does no I/O."""
