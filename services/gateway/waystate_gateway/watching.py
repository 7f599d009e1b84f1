"""Wakes requests that wait for an entity to change. One follower of the log serves them all."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from waystate.background import Tasks
from waystate.log.event_log import EventLog
from waystate.log.following import follow


class Watcher:
    def __init__(self, log: EventLog, stopping: asyncio.Event) -> None:
        self.tasks = Tasks()
        self._log = log
        self._stopping = stopping
        self._waiting: dict[str, set[asyncio.Event]] = {}
        self._starting = asyncio.Lock()
        self._is_following = False

    @asynccontextmanager
    async def watching(self, entity_ids: Sequence[str]) -> AsyncIterator[asyncio.Event]:
        """It is set by any change that a read inside the block does not see, if not sooner."""
        changed = asyncio.Event()
        for entity_id in entity_ids:
            self._waiting.setdefault(entity_id, set()).add(changed)
        try:
            async with self._starting:
                if not self._is_following:
                    self.tasks.spawn(self._follow(await self._log.head()))
                    self._is_following = True
            yield changed
        finally:
            for entity_id in entity_ids:
                self._waiting[entity_id].discard(changed)
                if not self._waiting[entity_id]:
                    del self._waiting[entity_id]

    async def _follow(self, position: int) -> None:
        try:
            async for page in follow(self._log, position):
                if self._stopping.is_set() or not self._waiting:
                    return
                for _, change in page.changes:
                    for changed in self._waiting.get(change.entity.id, ()):
                        changed.set()
        finally:
            self._is_following = False
            for waiting in self._waiting.values():
                for changed in waiting:
                    changed.set()
