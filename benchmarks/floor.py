"""The floor: a bare ASGI app that only group-commits each body to SQLite, synced.

Run as `python floor.py FOLDER PORT`. It has Waystate's HTTP server and event loop.
"""

import asyncio
import sqlite3
import sys
from pathlib import Path

import uvicorn
from starlette.types import Receive, Scope, Send

_ANSWER = b'{"transactionId":"%036d","entityIds":["%036d"]}' % (0, 0)


class Floor:
    def __init__(self, folder: Path) -> None:
        self._database = sqlite3.connect(
            folder / "floor.db", isolation_level=None, check_same_thread=False
        )
        self._database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE bodies (body BLOB)"
        )
        self._waiting: list[tuple[bytes, asyncio.Future[None]]] = []
        self._committing: asyncio.Task[None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        body, more = b"", True
        while more:
            message = await receive()
            body, more = body + message.get("body", b""), message.get("more_body", False)
        committed = asyncio.get_running_loop().create_future()
        self._waiting.append((body, committed))
        if self._committing is None or self._committing.done():
            self._committing = asyncio.create_task(self._commit_all())
        await committed
        answer = b"[%s]" % _ANSWER if scope["method"] == "POST" else _ANSWER
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(answer))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": answer})

    async def _commit_all(self) -> None:
        while self._waiting:
            group, self._waiting = self._waiting, []
            insert = f"INSERT INTO bodies VALUES {','.join(['(?)'] * len(group))}"
            await asyncio.to_thread(self._database.execute, insert, [body for body, _ in group])
            for _, committed in group:
                committed.set_result(None)


if __name__ == "__main__":
    uvicorn.run(
        Floor(Path(sys.argv[1])),
        port=int(sys.argv[2]),
        lifespan="off",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        log_level="warning",
    )
