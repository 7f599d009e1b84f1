"""Keeps the views up to date with the log."""

import asyncio
import logging
from functools import partial

from waystate.background import first_of
from waystate.log.database import Database, Session, Unavailable
from waystate.log.event_log import EventLog, Page
from waystate.log.following import follow, keep_leading
from waystate.log.format import ModelRecord
from waystate_projector import tables
from waystate_projector.indexes import Indexer
from waystate_projector.planning import Planning

_INSERT = f"({tables.COLUMNS}, searchable) VALUES {{rows}}"
_UPSERT = f"""
    INSERT INTO {tables.LIVE} {_INSERT} ON CONFLICT (tenant, id) DO UPDATE SET
        state = excluded.state, version = excluded.version, updated = excluded.updated,
        transaction_id = excluded.transaction_id, last_transition = excluded.last_transition,
        business_key = excluded.business_key, tags = excluded.tags, status = excluded.status,
        data = excluded.data, searchable = excluded.searchable"""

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
        self._planning = Planning(views)

    async def run(self) -> None:
        await keep_leading(self._views, "projector", self._lead)

    async def _lead(self) -> None:
        indexer = await self._views.read(partial(Indexer, self._views.dialect))
        turn = asyncio.Lock()
        await first_of(
            self._project(indexer, turn), self._build_indexes(indexer, turn), self._planning.run()
        )

    async def _project(self, indexer: Indexer, turn: asyncio.Lock) -> None:
        position = await self._views.read(tables.position)
        async for page in follow(self._log, position):
            if page.end > position:
                async with turn:
                    await self._views.write(partial(self._apply, indexer, position, page))
                await self._views.ring(tables.ADVANCED)
                self._planning.note(page)
                position = page.end

    async def _build_indexes(self, indexer: Indexer, turn: asyncio.Lock) -> None:
        """A little at a time between pages, so that reads do not wait for a new index."""
        while True:
            async with turn:
                if indexer.has_work:
                    await self._views.write(indexer.build_some)
            await asyncio.sleep(0 if indexer.has_work else 0.25)

    def _apply(self, indexer: Indexer, start: int, page: Page, session: Session) -> None:
        dialect = self._views.dialect
        session.execute(dialect.relaxed_commit)  # the log can restore what is lost
        time = max((change.entity.updated for _, change in page.changes), default=0)
        if not session.execute(
            "UPDATE waystate_views SET position = ?1,"
            " latest_time = CASE WHEN latest_time > ?3 THEN latest_time ELSE ?3 END"
            " WHERE position = ?2 RETURNING position",
            (page.end, start, time),
        ):
            raise Unavailable("another projector has moved the views")
        for record in page.models:
            _apply_model(session, record)
            indexer.declare(session, record, page.end)
        latest = {(c.entity.tenant, c.entity.id): c.entity for _, c in page.changes}
        session.insert(_UPSERT, [tables.row_of(e) for e in latest.values() if not e.deleted])
        gone = [entity for entity in latest.values() if entity.deleted]
        session.insert(f"INSERT INTO {tables.GONE} {_INSERT}", [*map(tables.row_of, gone)])
        for tenant in {entity.tenant for entity in gone}:
            session.execute(
                f"DELETE FROM {tables.LIVE} WHERE tenant = ? AND id {dialect.in_list}",
                (tenant, dialect.as_list([e.id for e in gone if e.tenant == tenant])),
            )
        indexer.update(session, latest.values())


def _apply_model(session: Session, record: ModelRecord) -> None:
    key = (record.tenant, record.model.name, record.model.version)
    session.execute(f"DELETE FROM waystate_models WHERE {tables.OF_MODEL}", key)
    if not record.deleted:
        row = (*key, record.structure.state, record.time)
        session.insert("INSERT INTO waystate_models VALUES {rows}", [row])
