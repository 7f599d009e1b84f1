"""The views, which follow the log, and the queries on them."""
