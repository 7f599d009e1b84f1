"""The order example that `waystate demo` runs."""
