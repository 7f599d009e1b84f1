"""Reads from the views. Each one sees every write that was acknowledged before it began."""

import asyncio
import time
from collections.abc import AsyncIterator
from functools import partial

from waystate.background import wait_at_most
from waystate.log.database import Database, Row, Session
from waystate.log.event_log import EventLog, within_budget
from waystate.workflow import conditions
from waystate.workflow.entity import Entity, ModelKey
from waystate.workflow.errors import Code, Refused
from waystate_projector import tables

_CATCH_UP_S = 10
_PAGE_ROWS = 200


class Queries:
    def __init__(self, log: EventLog, views: Database) -> None:
        self._log = log
        self._views = views
        self._advanced = views.bell(tables.ADVANCED)

    async def entity(self, tenant: str, entity_id: str) -> Entity:
        await self._catch_up()
        sql = f"SELECT {tables.COLUMNS} FROM waystate_entities WHERE tenant = ? AND id = ?"
        for row in await self._views.read(lambda s: s.execute(sql, (tenant, entity_id))):
            return tables.entity_of(row)
        raise Refused(Code.ENTITY_NOT_FOUND, f"entity {entity_id} not found")

    async def entities(
        self,
        tenant: str,
        model: ModelKey,
        *,
        limit: int,
        skip: int = 0,
        condition: conditions.Condition | None = None,
    ) -> AsyncIterator[list[Entity]]:
        """In the order of their ids, a few at a time, so that memory stays flat."""
        await self._catch_up()
        return self._scan(tenant, model, limit, skip, condition)

    async def _scan(
        self,
        tenant: str,
        model: ModelKey,
        limit: int,
        skip: int,
        condition: conditions.Condition | None,
    ) -> AsyncIterator[list[Entity]]:
        after = ""
        while limit > 0:
            key = (tenant, model.name, model.version, after)
            rows = await self._views.read(partial(_page, key, skip))
            if not rows:
                return
            page = [tables.entity_of(row) for row in rows]
            found = [e for e in page if condition is None or _matches(condition, e)][:limit]
            if found:
                yield found
            after, skip, limit = page[-1].id, 0, limit - len(found)
            await asyncio.sleep(0)  # a long scan must not hold up writes

    async def _catch_up(self) -> None:
        head = await self._log.head()
        give_up_at = time.monotonic() + _CATCH_UP_S
        while True:
            advanced = self._advanced.next_ring
            behind = head - await self._views.read(tables.position)
            if behind <= 0:
                return
            if time.monotonic() > give_up_at:
                raise Refused(
                    Code.UNAVAILABLE,
                    f"the views are {behind} records behind the log; is a projector running?",
                )
            await wait_at_most(advanced, 0.5)


def _page(key: Row, skip: int, session: Session) -> list[Row]:
    rest = """FROM waystate_entities WHERE tenant = ? AND model = ? AND model_version = ? AND id > ?
        ORDER BY id LIMIT ? OFFSET ?"""
    sizes = session.execute(f"SELECT id, length(data) {rest}", (*key, _PAGE_ROWS, skip))
    return session.execute(
        f"SELECT {tables.COLUMNS} {rest}", (*key, len(within_budget(sizes)), skip)
    )


def _matches(condition: conditions.Condition, entity: Entity) -> bool:
    facts = conditions.Facts(entity.data, entity.state, entity.created, entity.last_transition)
    return conditions.matches(condition, facts)
