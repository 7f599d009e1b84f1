"""Waystate's own routes."""
