"""The workers of the whole installation, as their dispatchers and engines announce them."""

import time

from msgspec import Struct

from waystate.bus import Bus
from waystate.messages.mail import ROSTER_INTERVAL_S, Roster

_STALE_AFTER_S = 5 * ROSTER_INTERVAL_S


class WorkerShown(Struct, rename="camel"):
    id: str | None  # None for one that runs in an engine, and serves every tenant
    tags: list[str]
    open_tasks: int | None


class Rosters:
    def __init__(self, bus: Bus) -> None:
        self._latest: dict[str, tuple[float, Roster]] = {}
        bus.on(Roster, self._note)

    def workers_of(self, tenant: str) -> list[WorkerShown]:
        self._forget_the_silent()
        shown = []
        for _, roster in self._latest.values():
            own = (worker for worker in roster.workers if worker.tenant == tenant)
            shown += [WorkerShown(w.id, sorted(w.tags), sum(w.tasks.values())) for w in own]
            shown += [WorkerShown(None, sorted(tags), None) for tags in roster.in_process]
        return sorted(shown, key=lambda worker: (worker.tags, worker.id or ""))

    def _note(self, roster: Roster) -> None:
        self._forget_the_silent()
        self._latest[roster.dispatcher] = (time.monotonic(), roster)

    def _forget_the_silent(self) -> None:
        since = time.monotonic() - _STALE_AFTER_S
        self._latest = {name: heard for name, heard in self._latest.items() if heard[0] > since}
