"""The workers connected to this process, and the tasks that each of them holds."""

import asyncio
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from waystate.bus import Bus
from waystate.messages.ids import new_id
from waystate.messages.mail import ROSTER_INTERVAL_S, Assignment, Result, Roster, WorkerStatus
from waystate.workflow.calls import Answer
from waystate.workflow.errors import Code

logger = logging.getLogger("waystate")


@dataclass(slots=True)
class _Held:
    assignment: Assignment
    expiry: asyncio.TimerHandle


@dataclass(slots=True)
class Member:
    tenant: str
    tags: frozenset[str]
    id: str = field(default_factory=new_id)
    held: dict[str, _Held] = field(default_factory=dict)
    # The ids of tasks to send, and other events ready to go.
    outbox: asyncio.Queue[Any] = field(default_factory=asyncio.Queue)


class Hub:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._members: dict[str, Member] = {}
        bus.on(Assignment, self._assign)

    async def run(self) -> None:
        while True:
            self._announce()
            await asyncio.sleep(ROSTER_INTERVAL_S)

    def join(self, member: Member) -> None:
        self._members[member.id] = member
        logger.info("worker %s joined with tags %s", member.id, sorted(member.tags))
        self._announce()

    def leave(self, member: Member) -> None:
        del self._members[member.id]
        logger.info("worker %s left, holding %d tasks", member.id, len(member.held))
        self._announce()
        lost = Answer.failed(
            "the worker disconnected before it answered", Code.COMPUTE_MEMBER_DISCONNECTED
        )
        for task_id in list(member.held):
            self.answer(member, task_id, lost)

    def answer(self, member: Member, task_id: str, answer: Answer) -> None:
        """An answer that is late, or is for another worker's task, is dropped."""
        if held := member.held.pop(task_id, None):
            held.expiry.cancel()
            self._bus.post(held.assignment.engine, Result(task_id, answer))

    def _assign(self, assignment: Assignment) -> None:
        task_id, member = assignment.task_id, self._members.get(assignment.worker_id)
        if member is None:
            self._bus.post(assignment.engine, Result(task_id, None))
        elif task_id not in member.held:
            # The router times the task out. This only forgets it.
            timeout_s = assignment.call.callee.timeout_ms / 1000
            expiry = asyncio.get_running_loop().call_later(timeout_s, member.held.pop, task_id)
            member.held[task_id] = _Held(assignment, expiry)
            member.outbox.put_nowait(task_id)

    def _announce(self) -> None:
        workers = [
            WorkerStatus(
                member.id,
                member.tenant,
                member.tags,
                dict(Counter(held.assignment.engine for held in member.held.values())),
            )
            for member in self._members.values()
        ]
        self._bus.announce(Roster(self._bus.address, workers))
