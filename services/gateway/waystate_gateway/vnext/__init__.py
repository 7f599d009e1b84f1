"""vNext's instance API."""
