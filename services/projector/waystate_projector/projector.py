"""Keeps the views up to date with the log."""

import logging
from functools import partial

from waystate.log.database import Database, Session, Unavailable
from waystate.log.event_log import EventLog, Page
from waystate.log.following import follow, keep_leading
from waystate_projector import tables

_UPSERT = f"""
    INSERT INTO waystate_entities ({tables.COLUMNS}) VALUES {{rows}}
    ON CONFLICT (tenant, id) DO UPDATE SET
        state = excluded.state, version = excluded.version, data = excluded.data,
        transaction_id = excluded.transaction_id, updated = excluded.updated,
        last_transition = excluded.last_transition"""

logger = logging.getLogger("waystate")


async def prepare_views(log: EventLog, views: Database) -> None:
    await views.set_up(partial(tables.prepare, dialect=views.dialect))
    position = await views.read(tables.position)
    if position > await log.head():
        logger.warning("the views are ahead of the log, and will be built again")
        await views.set_up(partial(tables.start_over, dialect=views.dialect))


class Projector:
    def __init__(self, log: EventLog, views: Database) -> None:
        self._log = log
        self._views = views

    async def run(self) -> None:
        await keep_leading(self._views, "projector", self._project)

    async def _project(self) -> None:
        position = await self._views.read(tables.position)
        async for page in follow(self._log, position):
            if page.end > position:
                await self._views.write(partial(self._apply, position, page))
                await self._views.ring(tables.ADVANCED)
                position = page.end

    def _apply(self, start: int, page: Page, session: Session) -> None:
        session.execute(self._views.dialect.relaxed_commit)  # the log can restore what is lost
        if not session.execute(
            "UPDATE waystate_views SET position = ? WHERE position = ? RETURNING position",
            (page.end, start),
        ):
            raise Unavailable("another projector has moved the views")
        latest = {(c.entity.tenant, c.entity.id): c.entity for _, c in page.changes}
        session.insert(_UPSERT, [tables.row_of(e) for e in latest.values() if not e.deleted])
        for key, entity in latest.items():
            if entity.deleted:
                session.execute("DELETE FROM waystate_entities WHERE tenant = ? AND id = ?", key)
