"""Fires the timers that scheduled processors have armed.

A timer's row is written with the change that arms it, and deleted with the one that takes it off.
"""

import asyncio
from functools import partial

from waystate.background import Tasks, wait_at_most
from waystate.log.database import Database, Row, Session
from waystate.log.following import keep_leading
from waystate.messages.commands import Transition
from waystate.messages.ids import new_id
from waystate.workflow import times
from waystate.workflow.entity import Timer
from waystate.workflow.rules import EVERY_ROLE
from waystate_engine.engine import Engine

_POLL_S = 0.2
_RETRY_AFTER_US = 10_000_000
_AT_ONCE = 1000
_THIS_TIMER = "tenant = ? AND entity_id = ? AND transition = ? AND due = ?"


class Timers:
    def __init__(self, database: Database, engine: Engine, clock: times.Clock) -> None:
        self._clock = clock
        self._claiming = asyncio.Lock()
        self._database = database
        self._engine = engine
        self._firing: set[Row] = set()
        self._tasks = Tasks()

    async def run(self) -> None:
        try:
            await keep_leading(self._database, "timers", self._fire_when_due)
        finally:
            await self._tasks.stop()

    async def settle(self) -> int | None:
        """For a clock that a test moves: fires all that is due, and says when the next one is."""
        await self._start_due()
        await self._tasks.all_ended()
        sql = "SELECT min(next_try) FROM waystate_timers"
        next_try: int | None = await self._database.read(lambda session: session.execute(sql)[0][0])
        return next_try

    async def _fire_when_due(self) -> None:
        await self._database.write(self._take_over)
        while True:
            due_now = self._engine.timer_due.next_ring
            if not await self._start_due():
                await wait_at_most(due_now, _POLL_S)

    def _take_over(self, session: Session) -> None:
        """What the last leader was firing need not wait. Receipts keep it from firing twice."""
        sql = "UPDATE waystate_timers SET next_try = due WHERE next_try <= ? AND due < next_try"
        session.execute(sql, (self._clock() + _RETRY_AFTER_US,))

    async def _start_due(self) -> bool:
        async with self._claiming:
            due = await self._database.read(self._due)
            if due:
                await self._database.write(partial(_postpone, due, self._clock() + _RETRY_AFTER_US))
            for row in set(due) - self._firing:
                self._firing.add(row)
                self._tasks.spawn(self._fire(row))
            return bool(due)

    def _due(self, session: Session) -> list[Row]:
        return session.execute(
            "SELECT tenant, entity_id, transition, due FROM waystate_timers"
            " WHERE next_try <= ? ORDER BY next_try LIMIT ?",
            (self._clock(), max(0, _AT_ONCE - len(self._firing))),
        )

    async def _fire(self, row: Row) -> None:
        tenant, entity_id, transition, due = row
        command = Transition(
            id=f"timer:{entity_id}:{due}:{transition}",  # its receipt makes the timer fire once
            tenant=tenant,
            user="timer",
            roles=(EVERY_ROLE,),
            entity_id=entity_id,
            transition=transition,
        )
        try:
            reply = await self._engine.submit(command, new_id(), Timer(transition, due))
            if reply.error is not None and not reply.error.retryable:
                forget = f"DELETE FROM waystate_timers WHERE {_THIS_TIMER}"
                await self._database.write(lambda session: session.execute(forget, row))
        finally:
            self._firing.discard(row)


def _postpone(rows: list[Row], later: int, session: Session) -> None:
    """Done before firing, so that a crash or a missing worker leads to another try."""
    for row in rows:
        session.execute(
            f"UPDATE waystate_timers SET next_try = ? WHERE {_THIS_TIMER}", (later, *row)
        )
