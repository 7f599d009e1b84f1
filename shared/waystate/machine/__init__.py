"""State machines written in Python. They compile to the one definition model, and a worker."""
