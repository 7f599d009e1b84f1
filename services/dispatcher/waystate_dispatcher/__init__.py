"""Gets each call to a worker: the router chooses one, and the hub holds its stream."""
