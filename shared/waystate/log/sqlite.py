"""SQLite: one process, one writing thread, and reads straight from the event loop."""

import asyncio
import os
import shutil
import sqlite3
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, contextmanager, nullcontext, suppress
from decimal import Decimal
from operator import length_hint
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import orjson
from eventsourcing import persistence
from eventsourcing.sqlite import (
    SQLiteApplicationRecorder,
    SQLiteConnection,
    SQLiteConnectionPool,
    SQLiteCursor,
    SQLiteDatastore,
)

from waystate.background import Bell
from waystate.log.database import (
    LOG_TABLE,
    Conflict,
    Dialect,
    DiskFull,
    LogRow,
    Row,
    Session,
    T,
    Unavailable,
    Unstorable,
    insert_records,
    unavailable,
)
from waystate.log.transaction import NOT_THEIRS, Transaction, begun
from waystate.workflow.values.errors import CannotStart, Code, Refused

_SCANS_AT_ONCE = 4
_ROWS_IN_STEPS_OF, _MOST_ROWS = 64, 512  # of one statement
_MOST_BYTES = 256 * 1024  # of one with several rows
_WAL_BYTES = 16 * 1024 * 1024
# Appends stop this far short of a full disk, so that the views have room to catch up.
_SPARE_BYTES = 64 * 1024 * 1024


class _Dialect:
    name = "sqlite"
    position = "rowid"
    models_index = "topic"  # every entry ends in the rowid
    key = "TEXT"
    blob = "BLOB"
    keyed_table = "WITHOUT ROWID"
    in_list = "IN (SELECT value FROM json_each(?))"
    pairs = "json_each(?)"
    latest_records = f"""
        SELECT originator_id, originator_version, topic, state
        FROM json_each(?) AS wanted CROSS JOIN {LOG_TABLE} AS log ON log.rowid = (
            SELECT rowid FROM {LOG_TABLE} WHERE originator_id = wanted.value
            ORDER BY originator_version DESC LIMIT 1)"""
    has_table = "SELECT 1 FROM sqlite_schema WHERE name = ?"
    other_tables = """SELECT name FROM sqlite_schema
        WHERE type = 'table' AND name NOT GLOB 'waystate_*' AND name NOT GLOB 'sqlite_*'"""
    relaxed_commit = "SELECT 1"  # settled for the whole file, by `durable`

    def as_list(self, values: Sequence[str]) -> Any:
        return orjson.dumps(values).decode()

    def as_pairs(self, values: dict[str, int]) -> Row:
        return (orjson.dumps(values).decode(),)

    def has_bytes(self, column: str) -> str:
        return f"instr({column}, ?) > 0"

    def lock(self, table: str) -> str:
        return "SELECT 1"  # there is one writer


class _Session(Session):
    def __init__(self, cursor: sqlite3.Cursor | SQLiteCursor) -> None:
        self._cursor = cursor

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        self._cursor.execute(sql, parameters)
        return list(self._cursor.fetchall())

    def insert(self, sql: str, rows: Sequence[Row]) -> None:
        """In small statements of few shapes, as the driver caches each with its last values."""
        odd = len(rows) % _ROWS_IN_STEPS_OF if len(rows) > _ROWS_IN_STEPS_OF else 0
        for start in range(0, len(rows) - odd, _MOST_ROWS):
            self._insert_in_halves(sql, rows[start : min(start + _MOST_ROWS, len(rows) - odd)])
        if odd:
            self._insert_in_halves(sql, rows[-odd:])

    def _insert_in_halves(self, sql: str, rows: Sequence[Row]) -> None:
        statement, values = self.with_rows(sql, rows)
        if len(rows) > 1 and sum(map(length_hint, values)) > _MOST_BYTES:
            self._insert_in_halves(sql, rows[: len(rows) // 2])
            self._insert_in_halves(sql, rows[len(rows) // 2 :])
        else:
            self.execute(statement, values)

    def blames_data(self, error: Exception) -> bool:
        return isinstance(error, sqlite3.DataError | sqlite3.IntegrityError)

    def stream(self, sql: str) -> Iterator[Row]:
        self._cursor.execute(sql)
        return iter(self._cursor.fetchone, None)


class _Recorder(SQLiteApplicationRecorder):
    """The library's recorder, with receipts and timers in the same transaction."""

    def _insert_events(self, c: SQLiteCursor, stored_events: Sequence[Any], **extras: Any) -> None:
        insert_records(_Session(c), stored_events)
        extras["also"](_Session(c))


class _PoolOfOne(SQLiteConnectionPool):
    """Lends the recorder our writer. With two, each one's commit would empty the other's cache."""

    def __init__(self, writer: sqlite3.Connection) -> None:
        super().__init__(db_name="", pool_size=1, max_overflow=0)
        self._writer = writer

    def _create_connection(self) -> SQLiteConnection:
        return SQLiteConnection(self._writer, max_age=None)


class _ApplicationConnection:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection: sqlite3.Connection | None = None
        self._is_begun = False

    def begin(self) -> None:
        with _errors():
            self._connection = _connect(self._path, durable=True)
        self.run("BEGIN IMMEDIATE")

    def run(self, sql: str) -> None:
        with _errors():
            self._open().execute(sql)

    def run_theirs(self, sql: str, parameters: Sequence[Any]) -> list[Row]:
        connection = self._open()
        connection.set_authorizer(_spare_the_log)
        try:
            exact = [str(value) if isinstance(value, Decimal) else value for value in parameters]
            return connection.execute(sql, exact).fetchall()
        except sqlite3.DatabaseError as error:
            if error.args == ("not authorized",):
                raise PermissionError(NOT_THEIRS) from None
            raise
        finally:
            connection.set_authorizer(None)

    def check_constraints(self) -> None:
        self._open()  # none are deferred, as foreign keys are off

    def commit(self, records: Sequence[LogRow], also: Callable[[Session], None]) -> None:
        with _errors():
            insert_records(_Session(self._open().cursor()), records)
            also(_Session(self._open().cursor()))
            self._open().commit()

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def interrupt(self) -> None:
        if self._connection is not None:
            with suppress(sqlite3.ProgrammingError):  # it has just been closed
                self._connection.interrupt()

    def _open(self) -> sqlite3.Connection:
        """SQLite ends a transaction by itself after some errors, and would commit what follows."""
        assert self._connection is not None
        if self._is_begun and not self._connection.in_transaction:
            raise Refused(Code.WORKFLOW_FAILED, "the database has rolled the transaction back")
        self._is_begun = True
        return self._connection


def _spare_the_log(action: int, table: str | None, other: str | None, *_: str | None) -> int:
    ends_it = action in (sqlite3.SQLITE_TRANSACTION, sqlite3.SQLITE_SAVEPOINT)
    is_ours = any((name or "").startswith("waystate_") for name in (table, other))
    return (
        sqlite3.SQLITE_DENY
        if ends_it or (is_ours and action != sqlite3.SQLITE_READ)
        else sqlite3.SQLITE_OK
    )


class SqliteDatabase:
    dialect: Dialect = _Dialect()

    def __init__(self, path: Path, *, durable: bool) -> None:
        self._path = path
        self._has_room_until = 0.0
        self._writing = asyncio.Lock()  # held by each write, and by an application's transaction
        self._writer = _connect(path, durable=durable)
        self._reader = _connect(path, durable=durable)
        self._thread = ThreadPoolExecutor(1, f"sqlite-{path.stem}")
        self._scanners = SimpleQueue[sqlite3.Connection]()
        for _ in range(_SCANS_AT_ONCE):
            self._scanners.put(_connect(path, durable=durable))
        self._scanning = ThreadPoolExecutor(_SCANS_AT_ONCE, f"scan-{path.stem}")
        self._bells: defaultdict[str, Bell] = defaultdict(Bell)
        self._datastore = SQLiteDatastore(str(path), originator_id_type="text")
        self._datastore.pool = _PoolOfOne(self._writer)
        self._recorder = _Recorder(self._datastore, LOG_TABLE)

    async def check(self) -> None:
        await self.read(lambda session: session.execute("SELECT 1 FROM sqlite_schema LIMIT 1"))
        if not os.access(self._path, os.W_OK):
            raise Unavailable(f"{self._path} is gone, or is read-only")

    async def read(self, work: Callable[[Session], T]) -> T:
        # With a write-ahead log a read never waits, and it costs less than the hop to a thread.
        with _errors():
            return work(_Session(self._reader.cursor()))

    async def scan(self, work: Callable[[Session], T]) -> T:
        def on_a_scanner() -> T:
            connection = self._scanners.get()
            try:
                with _errors():
                    return work(_Session(connection.cursor()))
            finally:
                self._scanners.put(connection)

        return await asyncio.get_running_loop().run_in_executor(self._scanning, on_a_scanner)

    async def write(self, work: Callable[[Session], T]) -> T:
        def in_transaction() -> T:
            with _errors(), self._writer:
                return work(_Session(self._writer.execute("BEGIN IMMEDIATE")))

        return await self._in_thread(in_transaction)

    async def maintain(self, work: Callable[[Session], T]) -> T:
        return await self.write(work)

    async def set_up(self, work: Callable[[Session], None]) -> None:
        await self.write(work)

    @contextmanager
    def own_transaction(self, *, writing: bool) -> Iterator[Session]:
        with _errors(), closing(_connect(self._path, durable=True)) as connection, connection:
            yield _Session(connection.execute("BEGIN IMMEDIATE" if writing else "BEGIN"))

    async def discard_old_pages(self) -> None:
        for _ in range(5):
            if not (await self.scan(lambda s: s.execute("PRAGMA wal_checkpoint(TRUNCATE)")))[0][0]:
                return
        raise Unavailable(f"a long transaction keeps old pages in {self._path}-wal; try again")

    def bell(self, name: str) -> Bell:
        return self._bells[name]

    async def ring(self, name: str) -> None:
        self._bells[name].ring()

    async def lead(self, role: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        await work()  # the folder's lock makes this the only process

    async def create_log(self, prepare: Callable[[Session], None]) -> None:
        with _errors():
            await self._in_thread(self._recorder.create_table)
        await self.set_up(prepare)

    async def begin(self) -> Transaction:
        def closed() -> None:
            self._writing.release()
            self._bells[LOG_TABLE].ring()

        await self._writing.acquire()
        return await begun(_ApplicationConnection(self._path), closed)

    async def append(self, records: Iterable[LogRow], also: Callable[[Session], None]) -> None:
        def insert() -> None:
            self._require_room()
            self._recorder.insert_events(list(records), also=also)  # type: ignore[arg-type]

        with _errors():
            await self._in_thread(insert)
        self._bells[LOG_TABLE].ring()

    async def tell(self, texts: Sequence[tuple[str, str]]) -> None:
        pass  # there is no other process

    def hear(self, channel: str, take: Callable[[str], None]) -> None:
        pass

    async def confirm_commits(self) -> None:
        pass  # nothing can be read before it is synced

    def close(self) -> None:
        self._thread.shutdown()
        self._scanning.shutdown(cancel_futures=True)
        while not self._scanners.empty():
            self._scanners.get().close()
        self._datastore.close()
        self._reader.close()
        self._writer.close()

    def _require_room(self) -> None:
        if time.monotonic() > self._has_room_until:
            total, _, free = shutil.disk_usage(self._path)
            if free < min(_SPARE_BYTES, total // 4):
                raise DiskFull(f"only {free // 2**20} MiB are free for {self._path}")
            self._has_room_until = time.monotonic() + (1 if free > 16 * _SPARE_BYTES else 0)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        async with self._writing:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)


@asynccontextmanager
async def open_sqlite(
    folder: Path, *, alone: bool = True
) -> AsyncIterator[tuple[SqliteDatabase, SqliteDatabase]]:
    """The log and the views. In two files they have a writer each, and only the log is synced.

    A server is `alone`. An operator's tool works beside it.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)  # noqa: ASYNC240
    except OSError as error:
        raise CannotStart(f"cannot use {folder} as the data folder: {error}") from None
    with (
        _sole_use_of(folder) if alone else nullcontext(),
        closing(_open(folder / "log.db", durable=True)) as log,
        closing(_open(folder / "views.db", durable=False)) as views,
    ):
        yield log, views


@contextmanager
def _sole_use_of(folder: Path) -> Iterator[None]:
    """SQLite's own file lock: it works on every system, and ends with the process."""
    try:
        # A process forked from an application closes its copy in another thread.
        lock = sqlite3.connect(
            folder / "lock", timeout=0, isolation_level=None, check_same_thread=False
        )
    except sqlite3.Error as error:
        raise CannotStart(f"cannot use {folder} as the data folder: {error}") from None
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            busy = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
            cause = "another Waystate is using it" if busy else error
            raise CannotStart(f"cannot use {folder} as the data folder: {cause}") from None
        yield


def _open(path: Path, *, durable: bool) -> SqliteDatabase:
    if sqlite3.sqlite_version_info < (3, 38):
        raise CannotStart(f"this Python has SQLite {sqlite3.sqlite_version}; Waystate needs 3.38")
    try:
        return SqliteDatabase(path, durable=durable)
    except sqlite3.Error as error:
        raise CannotStart(f"cannot open {path}: {error}") from None


def _connect(path: Path, *, durable: bool) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    connection.execute("PRAGMA journal_mode = WAL")
    for pragma in (
        f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}",  # some builds default to less
        "PRAGMA fullfsync = ON",  # on macOS a plain fsync stops at the drive's cache
        "PRAGMA secure_delete = ON",  # or free pages would keep erased data
        f"PRAGMA journal_size_limit = {_WAL_BYTES}",  # or it keeps the size a long reader gave it
    ):
        connection.execute(pragma)
    return connection


@contextmanager
def _errors() -> Iterator[None]:
    try:
        try:
            yield
        except persistence.PersistenceError as error:  # the recorder wraps the driver's
            raise error.__cause__ or error from None
    except sqlite3.IntegrityError as error:
        is_taken = error.sqlite_errorname.endswith(("PRIMARYKEY", "UNIQUE", "ROWID"))
        raise (Conflict if is_taken else Unstorable)(str(error)) from error
    except (sqlite3.DataError, OverflowError, UnicodeEncodeError) as error:
        raise Unstorable(str(error)) from error
    except sqlite3.OperationalError as error:
        # A fault in our SQL, or in the driver's reading of a value.
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR:
            raise
        raise unavailable(error) from error
