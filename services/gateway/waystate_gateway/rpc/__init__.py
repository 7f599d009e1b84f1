"""Cyoda's gRPC API: CloudEventsService, less the workers' stream."""
