"""Cyoda's HTTP API. Its clients refuse unknown fields, so what we add goes in headers."""
