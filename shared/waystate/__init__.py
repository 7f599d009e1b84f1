"""Waystate's public Python surface. Every module below this one is internal."""

from waystate.worker.functions import Worker
from waystate.worker.task import Task

__all__ = ["Task", "Worker"]
