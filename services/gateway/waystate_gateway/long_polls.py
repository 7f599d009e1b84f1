"""Gives queued tasks to workers that ask over HTTP, and keeps them waiting while there are none."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from waystate.background import Tasks, let_fail_quietly, wait_at_most
from waystate.log import task_leases, task_table
from waystate.log.database import Database, Session, Unavailable
from waystate.log.task_leases import Lease, Queue
from waystate.telemetry import metrics
from waystate.workflow.definition.steps import BUILT_IN
from waystate.workflow.values import times

_LOOK_EVERY_S = 0.25  # a ring from another process may be lost
_AT_ONCE = 256  # for several workers, while commands wait for the lock


class Ability(NamedTuple):
    """Which tasks a worker can take."""

    tenant: str
    tags: frozenset[str]
    names: frozenset[str]  # empty for any

    def covers(self, queue: Queue) -> bool:
        callee = queue.callee
        is_the_engines = queue.type in BUILT_IN or callee.in_process
        is_named = not self.names or callee.name in self.names
        return is_named and callee.tags <= self.tags and not is_the_engines


class _Asking(NamedTuple):
    most: int
    given: asyncio.Future[list[Lease]]


class LongPolls:
    def __init__(self, database: Database, clock: times.Clock, stopping: asyncio.Event) -> None:
        self._database, self._clock, self._stopping = database, clock, stopping
        # Of the idle workers that are alike only the first looks, or each ring would wake them all.
        self._lines = WeakValueDictionary[Ability, asyncio.Lock]()
        self._asking: dict[tuple[Ability, int], list[_Asking]] = {}  # by that and a lease's length
        self.serving = Tasks()

    async def take(
        self,
        ability: Ability,
        most: int,
        wait_s: float,
        lease_us: int,
        has_left: Callable[[], Awaitable[bool]],
    ) -> list[Lease]:
        loop = asyncio.get_running_loop()
        until, line = loop.time() + wait_s, self._lines.setdefault(ability, asyncio.Lock())
        while True:
            if leases := await self._ask(ability, most, lease_us):
                metrics.task_retries.inc(sum(map(_is_a_retry, leases)))
                return leases
            if loop.time() >= until:
                return []
            with suppress(TimeoutError):
                async with asyncio.timeout_at(until), line:
                    await self._until_one_is_due(ability)
            if self._stopping.is_set() or await has_left():
                return []

    def _ask(self, ability: Ability, most: int, lease_us: int) -> asyncio.Future[list[Lease]]:
        asking, alike = (
            _Asking(most, asyncio.get_running_loop().create_future()),
            (ability, lease_us),
        )
        if alike not in self._asking:
            self._asking[alike] = []
            self.serving.spawn(self._serve(ability, lease_us))
        self._asking[alike].append(asking)
        return asking.given

    async def _serve(self, ability: Ability, lease_us: int) -> None:
        """Workers that are alike and ask at once share a transaction, as commands do."""
        waiting = self._asking[ability, lease_us]
        try:
            while lot := [one for one in waiting if not one.given.done()]:
                waiting[:] = lot
                most = min(sum(one.most for one in lot), max(lot[0].most, _AT_ONCE))
                try:
                    due = await self._due(ability)
                    take = partial(self._take, due, most, lease_us)
                    leases = await self._database.write(take) if due else []
                except Exception as error:
                    for one in lot:
                        if not one.given.done():
                            one.given.set_exception(error)
                else:
                    await self._give_back(_share_out(leases, lot))
        finally:
            for one in self._asking.pop((ability, lease_us)):
                one.given.cancel()

    async def _give_back(self, leases: list[Lease]) -> None:
        """Those of polls that were cancelled meanwhile."""
        if leases:
            database, now = self._database, self._clock()
            with suppress(Unavailable):  # they run out
                await database.write(
                    lambda session: task_leases.give_back(session, database.dialect, leases, now)
                )

    async def _until_one_is_due(self, ability: Ability) -> None:
        while not self._stopping.is_set():
            rung = self._database.bell(task_table.BELL).next_ring
            # Shielded, as a read that is cancelled costs its connection.
            let_fail_quietly(reading := asyncio.create_task(self._queues(ability)))
            queues = await asyncio.shield(reading)
            wait_s = (queues[0].due - self._clock()) / 1e6 if queues else _LOOK_EVERY_S
            if wait_s <= 0:
                return
            await wait_at_most(rung, min(wait_s, _LOOK_EVERY_S))

    async def _queues(self, ability: Ability) -> list[Queue]:
        found = await self._database.read(partial(task_leases.queues, tenant=ability.tenant))
        return [queue for queue in found if ability.covers(queue)]

    async def _due(self, ability: Ability) -> list[Queue]:
        return [queue for queue in await self._queues(ability) if queue.due <= self._clock()]

    def _take(self, due: list[Queue], most: int, lease_us: int, session: Session) -> list[Lease]:
        wanted = [(queue, most) for queue in due]
        dialect, now = self._database.dialect, self._clock()
        return task_leases.take(session, dialect, wanted, most, now, lease_us)


def _share_out(leases: list[Lease], lot: list[_Asking]) -> list[Lease]:
    """Returns what is left over. If they do not go round, the others wait for the next page."""
    given = 0
    for one in lot:
        if not one.given.done() and (given < len(leases) or not leases):
            one.given.set_result(leases[given : given + one.most])
            given += one.most
    return leases[given:]


def _is_a_retry(lease: Lease) -> bool:
    return bool(lease.order.call.failures) and not lease.has_timed_out
