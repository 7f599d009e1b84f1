"""Waystate's public Python surface, with `waystate.testing`. Every other module is internal."""

from waystate.client.blocking import SyncClient, SyncEntities
from waystate.client.client import Client
from waystate.client.entities import Entities
from waystate.client.errors import (
    Conflict,
    Forbidden,
    Invalid,
    NotFound,
    TransitionNotFound,
    Unavailable,
    WaystateError,
    WorkflowFailed,
)
from waystate.client.kinds import Model
from waystate.client.values import Available, Change, Entity, Key, Written
from waystate.client.writes import Writes
from waystate.machine.hooks import Event
from waystate.machine.machine import Machine
from waystate.worker.functions import Worker
from waystate.worker.task import Task, Transaction
from waystate.workflow.errors import Violation

__all__ = [
    "Available",
    "Change",
    "Client",
    "Conflict",
    "Entities",
    "Entity",
    "Event",
    "Forbidden",
    "Invalid",
    "Key",
    "Machine",
    "Model",
    "NotFound",
    "SyncClient",
    "SyncEntities",
    "Task",
    "Transaction",
    "TransitionNotFound",
    "Unavailable",
    "Violation",
    "WaystateError",
    "Worker",
    "WorkflowFailed",
    "Writes",
    "Written",
]
