"""The core: definitions, conditions, checks and the run. Nothing here does I/O."""
