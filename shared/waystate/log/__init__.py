"""The event log, and the two databases that can hold it."""
