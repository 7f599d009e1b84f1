"""Chooses the worker for a call, and waits for the answer.

It runs in the engine's process and knows every dispatcher's workers from their rosters. So a task
goes straight to the right dispatcher, with no hop in between.
"""

import asyncio
import time
from collections.abc import Awaitable
from dataclasses import dataclass, field
from itertools import count
from typing import TypeVar

from waystate.background import Bell
from waystate.bus import Bus
from waystate.messages.ids import new_id
from waystate.messages.mail import ROSTER_INTERVAL_S, Assignment, Result, Roster, WorkerStatus
from waystate.worker.task import Sql
from waystate.workflow.calls import Answer, Call, Callee
from waystate.workflow.errors import Code, quote
from waystate_dispatcher.in_process import InProcess
from waystate_dispatcher.web import Web

_A = TypeVar("_A")

_MISSED_ROSTERS = 5


@dataclass(slots=True)
class _Worker:
    dispatcher: str
    status: WorkerStatus
    busy_for_others: int = 0  # as of the last roster
    busy_for_us: int = 0
    last_chosen: int = 0


@dataclass(slots=True)
class _Dispatcher:
    workers: dict[str, _Worker] = field(default_factory=dict)
    silent_for: int = 0  # roster intervals


class Router:
    def __init__(self, bus: Bus, in_process: InProcess, web: Web, wait_s: float) -> None:
        self._bus = bus
        self._in_process = in_process
        self._web = web
        self._wait_s = wait_s
        self._dispatchers: dict[str, _Dispatcher] = {}
        self._awaited: dict[str, tuple[str, asyncio.Future[Answer | None]]] = {}
        self._joined = Bell()
        self._choices = count(1)
        bus.on(Roster, self._roster)
        bus.on(Result, self._result)

    async def run(self) -> None:
        """Gives up on dispatchers that fall silent. Counting ticks forgives a pause of our own."""
        while True:
            if own := [worker.tags for worker in self._in_process.workers]:
                self._bus.announce(Roster(f"{self._bus.address} engine", [], own))
            await asyncio.sleep(ROSTER_INTERVAL_S)
            for address, dispatcher in list(self._dispatchers.items()):
                dispatcher.silent_for += 1
                if dispatcher.silent_for > _MISSED_ROSTERS:
                    self._lose(address)

    def runs_here(self, callee: Callee) -> bool:
        return self._in_process.worker_for(callee) is not None

    async def perform(self, call: Call, sql: Sql, tried: set[str]) -> Answer:
        callee = call.callee
        if callee.kind == "http":
            return await _within_timeout(call, self._web.perform(call))
        if own := self._in_process.worker_for(callee):
            return await _within_timeout(call, self._in_process.perform(own, call, sql))
        if callee.in_process:
            return Answer.failed("it is internalized, and no module given with --app has it")
        # A retry has waited already, in its pause.
        give_up_at = time.monotonic() + (0 if call.failures else self._wait_s)
        while worker := await self._wait_for_worker(call, tried, give_up_at):
            tried.add(worker.status.id)
            if answer := await self._assign(worker, call):
                return answer
        tags = ", ".join(map(quote, sorted(callee.tags)))
        wanted = f"no worker with the tags {tags}" if tags else "no worker"
        problem = f"{wanted} was connected within {self._wait_s:g} s"
        return Answer.failed(problem, Code.NO_COMPUTE_MEMBER_FOR_TAG)

    async def _wait_for_worker(
        self, call: Call, tried: set[str], give_up_at: float
    ) -> _Worker | None:
        while not (worker := self._least_busy(call, tried)):
            try:
                async with asyncio.timeout(give_up_at - time.monotonic()):
                    await self._joined.next_ring.wait()
            except TimeoutError:
                return None
        return worker

    def _least_busy(self, call: Call, tried: set[str]) -> _Worker | None:
        able = (
            worker
            for dispatcher in self._dispatchers.values()
            for worker in dispatcher.workers.values()
            if worker.status.tenant == call.entity.tenant and call.callee.tags <= worker.status.tags
        )
        return min(
            able,
            key=lambda w: (w.status.id in tried, w.busy_for_us + w.busy_for_others, w.last_chosen),
            default=None,
        )

    async def _assign(self, worker: _Worker, call: Call) -> Answer | None:
        ticket = new_id()
        result: asyncio.Future[Answer | None] = asyncio.get_running_loop().create_future()
        self._awaited[ticket] = (worker.dispatcher, result)
        worker.busy_for_us += 1
        worker.last_chosen = next(self._choices)
        self._bus.post(
            worker.dispatcher, Assignment(ticket, self._bus.address, worker.status.id, call)
        )
        try:
            if call.callee.is_async:
                answer = await _handed_over(result)
            else:
                answer = await _within_timeout(call, result)
        finally:
            worker.busy_for_us -= 1
            del self._awaited[ticket]
        if answer is None and (dispatcher := self._dispatchers.get(worker.dispatcher)):
            dispatcher.workers.pop(worker.status.id, None)
        return answer

    def _result(self, result: Result) -> None:
        if (awaited := self._awaited.get(result.ticket)) and not awaited[1].done():
            awaited[1].set_result(result.answer)

    def _roster(self, roster: Roster) -> None:
        known = self._dispatchers.get(roster.dispatcher, _Dispatcher()).workers
        dispatcher = self._dispatchers[roster.dispatcher] = _Dispatcher()
        for status in roster.workers:
            worker = known.get(status.id) or _Worker(roster.dispatcher, status)
            ours = status.tasks.get(self._bus.address, 0)
            worker.busy_for_others = sum(status.tasks.values()) - ours
            dispatcher.workers[status.id] = worker
        if dispatcher.workers.keys() - known.keys():
            self._joined.ring()

    def _lose(self, address: str) -> None:
        del self._dispatchers[address]
        lost = Answer.failed("the worker's dispatcher is gone", Code.COMPUTE_MEMBER_DISCONNECTED)
        for ticket, (dispatcher, _) in self._awaited.items():
            if dispatcher == address:
                self._result(Result(ticket, lost))


async def _within_timeout(call: Call, answer: Awaitable[_A]) -> _A | Answer:
    try:
        async with asyncio.timeout(call.callee.timeout_ms / 1000):
            return await answer
    except TimeoutError:
        return Answer.failed(f"it timed out after {call.callee.timeout_ms} ms")


async def _handed_over(receipt: Awaitable[Answer | None]) -> Answer | None:
    """A dispatcher says at once that it has an async task, unless the mail was lost."""
    try:
        async with asyncio.timeout(_MISSED_ROSTERS * ROSTER_INTERVAL_S):
            return await receipt
    except TimeoutError:
        return Answer.failed("its dispatcher did not take it", Code.COMPUTE_MEMBER_DISCONNECTED)
