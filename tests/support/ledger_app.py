"""The period close with --app, a way to die at its commit, and hooks that misuse their SQL."""

import asyncio
import os
import signal
import sys
from pathlib import Path

from tests.support.processes import ROOT
from waystate import Worker
from waystate.log import postgres, sqlite

sys.path.insert(0, str(ROOT / "examples/periods"))
from periods import periods  # noqa: F401

worker = Worker(tags=["sql"])


@worker.processor("run")
def run(task):
    """Runs the statements in the data. A `?` in front says to carry on if it fails."""
    for sql in task.data["sql"]:
        try:
            task.data["rows"] = task.transaction().execute(sql.removeprefix("?"))
        except Exception:
            if not sql.startswith("?"):
                raise


@worker.processor("hang")
async def hang(task):
    await task.transaction().execute_async("INSERT INTO snapshots VALUES ('hung', 0)")
    await asyncio.sleep(60)


def _die_if_asked(moment):
    wish = Path(os.environ["DIE_IN"]) / moment
    try:
        wish.unlink()
    except FileNotFoundError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def _dying(commit):
    def dying(self, records, also):
        def all_but_the_commit(session):
            also(session)
            _die_if_asked("before")

        commit(self, records, all_but_the_commit)
        _die_if_asked("after")

    return dying


for _connection in (sqlite._ApplicationConnection, postgres._ApplicationConnection):
    _connection.commit = _dying(_connection.commit)
