"""The driver keeps the last values of each statement that it caches."""

import os

from waystate.log import sqlite
from waystate.log.event_log import EventLog


async def test_large_rows_go_few_to_a_statement_and_keep_their_order(tmp_path, monkeypatch):
    sizes = [10, 300_000, *[50_000] * 70, 10, 10]
    rows = [(f"s{place}", 1, "t", os.urandom(size)) for place, size in enumerate(sizes)]
    bound, execute = [], sqlite._Session.execute

    def noted(session, sql, values=()):
        bound.append([len(value) for value in values if isinstance(value, bytes)])
        return execute(session, sql, values)

    async with sqlite.open_sqlite(tmp_path) as (database, _):
        await EventLog.open(database)
        monkeypatch.setattr(sqlite._Session, "execute", noted)
        await database.append(rows, lambda _: None)
        ours = "SELECT * FROM waystate_log WHERE topic = 't' ORDER BY rowid"
        assert await database.read(lambda session: session.execute(ours)) == rows
    assert [one for one in bound if sum(one) > 256 * 1024] == [[300_000]]
    assert len(bound) < len(rows) / 2
