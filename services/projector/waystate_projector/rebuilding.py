"""Builds the views again beside those in use, and then puts them in their place."""

import asyncio
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from waystate.log.database import Database, Row, Session, Unavailable
from waystate.log.event_log import EventLog, Page
from waystate_projector import tables
from waystate_projector.projection import Overtaken, Projection

# Told how far the work is, and how far it will go.
Progress = Callable[[int, int], None]

_PROJECTED = re.compile(rf"\b({'|'.join(tables.PROJECTED)})\b")
_SWAP_TRIES = 10


class _Beside(Session):
    """Sends SQL for the views to the tables that will replace them."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        return self._session.execute(_PROJECTED.sub(r"\1_next", sql), parameters)


async def rebuild(log: EventLog, views: Database, progress: Progress) -> None:
    dialect = views.dialect
    await _drop_old(views)
    await views.write(lambda session: tables.create_projected(_Beside(session), dialect))
    projection = await views.read(lambda session: Projection(dialect, _Beside(session)))
    await project(log, views, projection, await log.head(), progress, _Beside)
    if dialect.name == "postgres":
        analyze = f"ANALYZE {', '.join(tables.PROJECTED)}"
        await views.write(lambda session: _Beside(session).execute(analyze))
    for tries_left in reversed(range(_SWAP_TRIES)):
        # Reads wait for the projector to make up whatever is missing at the swap.
        await project(log, views, projection, await log.head(), progress, _Beside)
        try:
            await views.write(partial(_swap, dialect.name))
            break
        except Unavailable:
            if not tries_left:
                raise
    await _drop_old(views)


async def project(
    log: EventLog,
    views: Database,
    projection: Projection,
    end: int,
    progress: Progress = lambda _done, _all: None,
    through: Callable[[Session], Session] = lambda session: session,
) -> None:
    """Up to exactly `end`, and with every index built."""
    page = await log.changes_after(projection.position)
    while projection.position < end and page.end > projection.position:
        applying = partial(projection.apply, _up_to(page, end))
        written = views.write(lambda session: applying(through(session)))  # noqa: B023
        _, page = await asyncio.gather(written, log.changes_after(page.end))
        progress(projection.position, end)
    while projection.indexer.has_work:
        await views.write(lambda session: projection.build_some_index(through(session)))


async def catch_up(log: EventLog, views: Database) -> None:
    """Leaves it to a projector for as long as one is at it."""
    head, seen = await log.head(), -1
    while (position := await views.read(tables.position)) < head:
        if position == seen:
            try:
                projection = await views.read(partial(Projection, views.dialect))
                await project(log, views, projection, head)
            except Overtaken:
                pass
        else:
            seen = position
            await asyncio.sleep(1.2)  # one in another process looks each second


def _up_to(page: Page, end: int) -> Page:
    if page.end <= end:
        return page
    changes, models = page.changes, page.models
    return Page(end, [one for one in changes if one[0] <= end], [m for m in models if m[0] <= end])


def _swap(dialect: str, session: Session) -> None:
    if dialect == "postgres":  # reads would queue behind a swap that waits for a long one
        session.execute("SET LOCAL lock_timeout = '900ms'")
    for name in tables.PROJECTED:
        session.execute(f"ALTER TABLE {name} RENAME TO {name}_old")
        session.execute(f"ALTER TABLE {name}_next RENAME TO {name}")


async def _drop_old(views: Database) -> None:
    def drop(name: str, session: Session) -> bool:
        """SQLite would hold its one write lock for as long as a large table takes to drop."""
        if views.dialect.name == "sqlite" and session.execute(views.dialect.has_table, (name,)):
            key = tables.PROJECTED[name.removesuffix("_old")]
            some = f"({key}) IN (SELECT {key} FROM {name} LIMIT 2000)"
            session.execute(f"DELETE FROM {name} WHERE {some}")
            if session.execute(f"SELECT 1 FROM {name} LIMIT 1"):
                return False
        session.execute(f"DROP TABLE IF EXISTS {name}")
        return True

    for name in tables.PROJECTED:
        while not await views.write(partial(drop, f"{name}_old")):  # noqa: ASYNC110
            await asyncio.sleep(0.02)  # the projector's turn
