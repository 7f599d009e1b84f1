"""A small store of each format, with what its server answered then.

`python -m tests.stores` adds one of the current format. One that is there is never made again.
"""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

HERE = Path(__file__).parent
FORMATS = sorted(int(path.stem.removeprefix("format-")) for path in HERE.glob("format-*.sql"))


def unpack(version, folder):
    """Returns each path with its answer."""
    folder.mkdir(parents=True)
    with closing(sqlite3.connect(folder / "log.db")) as log:
        log.executescript((HERE / f"format-{version}.sql").read_text())
    return json.loads((HERE / f"format-{version}.json").read_text())
