"""The workers connected to this process, and the tasks that each of them holds."""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from waystate.background import Tasks
from waystate.bus import Bus
from waystate.messages import ids
from waystate.messages.commands import AnswerTask, TaskError
from waystate.messages.mail import ROSTER_INTERVAL_S, Assignment, Result, Roster, WorkerStatus
from waystate.telemetry import metrics
from waystate.workflow.calls import Answer, Call
from waystate.workflow.errors import Code, Refused

_LOST = Answer.failed(
    "the worker disconnected before it answered", Code.COMPUTE_MEMBER_DISCONNECTED
)
_REPLY_WITHIN_S = 15
_MOST_FORWARDED = 10_000

logger = logging.getLogger("waystate")


@dataclass(slots=True)
class _Held:
    failures: int = -1
    unsent: Call | None = None
    # The engines that wait, with their tickets. None waits for an async task.
    waiting: dict[str, str] = field(default_factory=dict)
    expiry: asyncio.TimerHandle | None = None


@dataclass(slots=True)
class Member:
    tenant: str
    user: str
    tags: frozenset[str]
    id: str = field(default_factory=ids.new_id)
    held: dict[str, _Held] = field(default_factory=dict)
    # The ids of tasks to send, and other events ready to go.
    outbox: asyncio.Queue[Any] = field(default_factory=asyncio.Queue)

    def take_unsent(self, task_id: str) -> Call | None:
        held = self.held.get(task_id, _Held())
        call, held.unsent = held.unsent, None
        return call


class Hub:
    def __init__(self, bus: Bus) -> None:
        self.forwarding = Tasks()
        self._bus = bus
        self._members: dict[str, Member] = {}
        self._is_draining = False
        bus.on(Assignment, self._assign)
        metrics.workers.set_function(self._members.__len__)
        metrics.open_tasks.set_function(lambda: sum(len(m.held) for m in self._members.values()))

    async def run(self) -> None:
        while True:
            self._announce()
            await asyncio.sleep(ROSTER_INTERVAL_S)

    async def drain(self, seconds: float) -> None:
        """Takes no more tasks, and waits for the answers that engines are waiting for."""
        self._is_draining, give_up_at = True, time.monotonic() + seconds
        self._announce()
        while time.monotonic() < give_up_at:
            if not any(held.waiting for m in self._members.values() for held in m.held.values()):
                return
            await asyncio.sleep(0.05)

    def join(self, member: Member) -> None:
        self._members[member.id] = member
        logger.info("worker %s joined with tags %s", member.id, sorted(member.tags))
        self._announce()

    def leave(self, member: Member) -> None:
        del self._members[member.id]
        logger.info("worker %s left, holding %d tasks", member.id, len(member.held))
        self._announce()
        for task_id in list(member.held):
            self.answer(member, task_id, _LOST)

    def answer(self, member: Member, task_id: str, answer: Answer) -> None:
        """One that no engine waits for may be an async task's, and becomes a command."""
        held = member.held.pop(task_id, _Held())
        if held.expiry:
            held.expiry.cancel()
        for engine, ticket in held.waiting.items():
            self._bus.post(engine, Result(ticket, answer))
        if not (held.waiting or answer.later) and ids.UUID.fullmatch(task_id):
            if held.expiry or len(self.forwarding) < _MOST_FORWARDED:
                self.forwarding.spawn(self._forward(member, task_id.lower(), answer))
            else:
                logger.warning("the answer to task %s is dropped, as too many wait", task_id)

    def _assign(self, assignment: Assignment) -> None:
        call, member = assignment.call, self._members.get(assignment.worker_id)
        if member is None or self._is_draining:
            self._bus.post(assignment.engine, Result(assignment.ticket, None))
            return
        held = member.held.setdefault(call.task_id, _Held())
        # Else an engine has taken over from another, and the worker is at it already.
        if call.failures > held.failures or call.callee.is_async:
            held.failures, held.unsent = call.failures, call
            member.outbox.put_nowait(call.task_id)
        if call.callee.is_async:
            self._bus.post(assignment.engine, Result(assignment.ticket, Answer(later=True)))
        else:
            held.waiting[assignment.engine] = assignment.ticket
        if held.expiry:
            held.expiry.cancel()
        # The engine times the task out. This only forgets it.
        held.expiry = asyncio.get_running_loop().call_later(
            call.callee.timeout_ms / 1000, member.held.pop, call.task_id
        )

    async def _forward(self, member: Member, task_id: str, answer: Answer) -> None:
        said = answer.error
        is_final = answer.final or bool(said and said.violations)
        command = AnswerTask(
            id=ids.new_id(),
            tenant=member.tenant,
            user=member.user,
            task_id=task_id,
            data=answer.data,
            writes=answer.writes,
            error=TaskError(said.message, not is_final, said.retryable) if said else None,
        )
        while True:
            try:
                async with asyncio.timeout(_REPLY_WITHIN_S):
                    error = (await self._bus.send(command)).error
            except Refused as refused:
                error = refused.failure
            except TimeoutError:
                continue
            if not (error and error.retryable):
                break
            await asyncio.sleep(1)
        if error and error.code is not Code.TASK_NOT_FOUND:
            logger.warning("the answer to task %s was refused: %r", task_id, error.message)

    def _announce(self) -> None:
        workers = [
            WorkerStatus(
                member.id,
                member.tenant,
                member.tags,
                dict(Counter(engine for held in member.held.values() for engine in held.waiting)),
            )
            for member in self._members.values()
        ]
        self._bus.announce(Roster(self._bus.address, [] if self._is_draining else workers))
