"""Workers: users' processors and criteria, and the stream on which they get their tasks."""
