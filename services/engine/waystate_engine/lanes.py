"""Commands that share a key run one after the other; all others run at once."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar
from weakref import WeakValueDictionary

_T = TypeVar("_T")


class Lanes:
    def __init__(self) -> None:
        self.running: set[asyncio.Task[Any]] = set()
        self._last: dict[str, asyncio.Task[Any]] = {}
        self._loop = asyncio.get_running_loop()

    def enter(
        self, keys: Sequence[str], work: Callable[[], Coroutine[Any, Any, _T]], *, after: str
    ) -> asyncio.Task[_T]:
        """Takes a place in all the lanes in one step, so two commands never wait for each other.

        It also waits for what is in the lane `after`, without holding up that lane.
        """
        last = self._last
        ahead: set[asyncio.Task[Any]] = set()
        task = self._loop.create_task(self._in_turn(keys, ahead, work))
        if after in last:
            ahead.add(last[after])
        for key in keys:
            if last.get(key, task) is not task:
                ahead.add(last[key])
            last[key] = task
        self.running.add(task)
        return task

    async def _in_turn(
        self,
        keys: Sequence[str],
        ahead: set[asyncio.Task[Any]],
        work: Callable[[], Coroutine[Any, Any, _T]],
    ) -> _T:
        task = asyncio.current_task(self._loop)
        assert task is not None
        try:
            if ahead:
                await asyncio.wait(ahead)
                ahead.clear()
            return await work()
        finally:
            self.running.remove(task)
            for key in keys:
                if self._last.get(key) is task:
                    del self._last[key]


class Locks:
    """For commands that learn only as they run what else they will write."""

    def __init__(self) -> None:
        self._locks = WeakValueDictionary[str, asyncio.Lock]()

    @asynccontextmanager
    async def holding(self, keys: Sequence[str]) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for key in sorted(keys):  # in one order, so that two never wait for each other
                await stack.enter_async_context(self._locks.setdefault(key, asyncio.Lock()))
            yield


class Occupied:
    """The entities that commands are working on, which lanes cannot know for one named by key."""

    def __init__(self) -> None:
        self._streams: set[str] = set()
        self._vacated: asyncio.Event | None = None

    async def take(self, streams: Sequence[str]) -> bool:
        """False after a wait, when what was read of them is stale. It holds none while it waits."""
        if self._streams.isdisjoint(streams):
            self._streams.update(streams)
            return True
        while not self._streams.isdisjoint(streams):
            self._vacated = self._vacated or asyncio.Event()
            await self._vacated.wait()
        return False

    def vacate(self, streams: Sequence[str]) -> None:
        self._streams.difference_update(streams)
        if self._vacated:
            self._vacated.set()
            self._vacated = None
