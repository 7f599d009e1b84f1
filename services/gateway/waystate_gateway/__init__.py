"""The HTTP dialects: they translate requests into commands and queries."""
