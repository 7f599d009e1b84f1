"""PostgreSQL: shared by any number of processes, which wake each other with NOTIFY."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import lru_cache, partial
from itertools import count
from typing import Any

import psycopg
from eventsourcing.postgres import PostgresApplicationRecorder, PostgresDatastore
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import dict_row, tuple_row
from psycopg.sql import SQL, Identifier
from psycopg_pool import ConnectionPool, PoolTimeout

from waystate.background import Bell, Tasks, first_of
from waystate.log.database import (
    LOG_TABLE,
    Conflict,
    Dialect,
    LogRow,
    Row,
    Session,
    T,
    Unavailable,
    insert_records,
    recorder_errors,
    unavailable,
)
from waystate.log.transaction import NOT_THEIRS, Transaction, begun
from waystate.telemetry import metrics
from waystate.workflow.errors import CannotStart, Code, Refused

_CONNECTIONS = 8
_CONNECT_TIMEOUT_S = 5
# A pool doubles its pause between attempts until this ends, by default for five minutes. After it,
# the next request starts afresh, so the end of a long outage is noticed as soon as a short one's.
_RECONNECT_FOR_S = 2
# The server drops a process that freezes while it holds the log's lock or a role.
_FROZEN_AFTER_S = 10
_ENDS_A_TRANSACTION = re.compile(
    r"(?:[\s;]|--[^\n]*|/\*.*?\*/)*+"
    r"(?:commit|end|rollback|abort|begin|start|savepoint|release|prepare\s+transaction)\b",
    re.IGNORECASE | re.DOTALL,
)
_MARK = re.compile(r"""('[^']*'|"[^"]*"|--[^\n]*)|\?""")
_LOCK_KEY = "hashtextextended(current_schema() || '.waystate.' || ?, 0)"


class _Dialect:
    name = "postgres"
    position = "notification_id"
    models_index = position
    key = 'TEXT COLLATE "C"'
    blob = "BYTEA"
    keyed_table = ""
    in_list = "= ANY(?)"
    latest_records = f"""
        SELECT latest.* FROM unnest(?::text[]) AS wanted, LATERAL (
            SELECT originator_id, originator_version, topic, state FROM {LOG_TABLE}
            WHERE originator_id = wanted ORDER BY originator_version DESC LIMIT 1) AS latest"""
    has_table = "SELECT 1 WHERE to_regclass(?) IS NOT NULL"
    other_tables = """SELECT tablename::text FROM pg_tables
        WHERE schemaname = current_schema() AND tablename !~ '^waystate_'"""
    relaxed_commit = "SET LOCAL synchronous_commit = off"

    def as_list(self, values: Sequence[str]) -> Any:
        return list(values)

    def has_bytes(self, column: str) -> str:
        return f"position(? IN {column}) > 0"

    def lock(self, table: str) -> str:
        return f"LOCK TABLE {table} IN EXCLUSIVE MODE"


class _Session(Session):
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._cursor = psycopg.RawCursor(connection, row_factory=tuple_row)

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]:
        self._cursor.execute(_numbered(sql), parameters, binary=True)
        return self._cursor.fetchall() if self._cursor.rownumber is not None else []

    def stream(self, sql: str) -> Iterator[Row]:
        return self._cursor.stream(sql.encode(), binary=True)


@lru_cache(maxsize=256)
def _numbered(sql: str) -> bytes:
    numbers = count(1)
    return re.sub(r"\?(\d*)", lambda mark: f"${mark[1] or next(numbers)}", sql).encode()


class _Recorder(PostgresApplicationRecorder):
    """The library's recorder, with receipts and timers in the same transaction.

    Its own insert uses psycopg's pipeline mode, which can hang for good, holding the log's lock,
    on a record larger than the socket's buffer. `executemany` uses that mode too.
    """

    def insert_events(self, stored_events: Sequence[Any], **extras: Any) -> None:
        with self.datastore.transaction(commit=True) as cursor:
            self._notify_channel(cursor)
            # The lock makes positions rise in commit order, so that followers skip nothing.
            self._lock_table(cursor)
            locked_at = time.perf_counter()
            insert_records(_Session(cursor.connection), stored_events)
            extras["also"](_Session(cursor.connection))
        metrics.lock_seconds.observe(time.perf_counter() - locked_at)


class _ApplicationConnection:
    def __init__(self, pool: ConnectionPool[Any]) -> None:
        self._pool = pool
        self._connection: Any = None

    def begin(self) -> None:
        with _errors():
            self._connection = self._pool.getconn()
        self.run("BEGIN")

    def run(self, sql: str) -> None:
        with _errors():
            self._connection.execute(sql)

    def run_theirs(self, sql: str, parameters: Sequence[Any]) -> list[Row]:
        if _ENDS_A_TRANSACTION.match(sql):
            raise PermissionError(NOT_THEIRS)
        numbers = count(1)
        marked = (
            _MARK.sub(lambda found: found[1] or f"${next(numbers)}", sql) if parameters else sql
        )
        # Otherwise one error would spoil the transaction, even if the function deals with it.
        self.run("SAVEPOINT waystate_statement")
        try:
            # A binary result also makes the server refuse a second statement.
            cursor = psycopg.RawCursor(self._connection).execute(
                marked.encode(), parameters, binary=True
            )
            rows = cursor.fetchall() if cursor.description else []
        except Exception:
            self.run("ROLLBACK TO waystate_statement")
            raise
        self.run("RELEASE waystate_statement")
        return rows

    def check_constraints(self) -> None:
        """Or a deferred one would fail the commit, where it looks like a lost race."""
        try:
            self.run("SET CONSTRAINTS ALL IMMEDIATE")
        except (Conflict, psycopg.Error) as error:
            raise Refused(Code.WORKFLOW_FAILED, _first_line(error)) from None

    def commit(self, records: Sequence[LogRow], also: Callable[[Session], None]) -> None:
        self.run(f"RESET search_path; LOCK TABLE {LOG_TABLE} IN EXCLUSIVE MODE; NOTIFY {LOG_TABLE}")
        with _errors():
            insert_records(_Session(self._connection), records)
            also(_Session(self._connection))
        self.run("COMMIT")

    def close(self) -> None:
        if self._connection is not None:
            with suppress(psycopg.Error):
                self._connection.rollback()
            self._pool.putconn(self._connection)

    def interrupt(self) -> None:
        if self._connection is not None:
            with suppress(psycopg.Error):
                self._connection.cancel_safe(timeout=1)


class PostgresDatabase:
    dialect: Dialect = _Dialect()

    def __init__(self, options: dict[str, Any], schema: str) -> None:
        self._options: dict[str, Any] = options | {"autocommit": True}
        pool = partial(
            ConnectionPool,
            kwargs=self._options,
            max_size=_CONNECTIONS,
            timeout=_CONNECT_TIMEOUT_S,
            reconnect_timeout=_RECONNECT_FOR_S,
            configure=_configure,
            open=True,
        )
        self._pool = pool(min_size=1)
        self._applications = pool(min_size=0, check=ConnectionPool.check_connection)
        self._application_turns = asyncio.Semaphore(_CONNECTIONS)
        self._datastore = PostgresDatastore(
            *[""] * 5,
            schema=schema,
            originator_id_type="text",
            idle_in_transaction_session_timeout=_FROZEN_AFTER_S,
        )
        # The library takes no URL, and so would lose sslmode and the like.
        self._datastore.pool.kwargs = options | {"row_factory": dict_row}
        self._datastore.pool.reconnect_timeout = _RECONNECT_FOR_S
        self._threads = ThreadPoolExecutor(_CONNECTIONS, "postgres")
        self._scans = asyncio.Semaphore(_CONNECTIONS // 2)
        self._bells: dict[str, Bell] = {}
        self._listeners = Tasks()

    async def read(self, work: Callable[[Session], T]) -> T:
        def on_a_connection() -> T:
            with self._connection() as connection:
                return work(_Session(connection))

        try:
            return await self._in_thread(on_a_connection)
        except Unavailable as error:
            if isinstance(error.__cause__, PoolTimeout):
                raise
            return await self._in_thread(on_a_connection)  # it may have been just that connection

    async def scan(self, work: Callable[[Session], T]) -> T:
        async with self._scans:  # leaves connections for the short reads and the writes
            return await self.read(work)

    async def write(self, work: Callable[[Session], T]) -> T:
        def in_transaction() -> T:
            with self._connection() as connection, connection.transaction():
                return work(_Session(connection))

        return await self._in_thread(in_transaction)

    async def set_up(self, work: Callable[[Session], None]) -> None:
        def alone(session: Session) -> None:
            session.execute(f"SELECT pg_advisory_xact_lock({_LOCK_KEY})::text", ("set-up",))
            work(session)

        try:
            with recorder_errors():
                await self.write(alone)
        except Exception as error:
            if isinstance(error.__cause__ or error, psycopg.errors.InsufficientPrivilege):
                raise CannotStart(f"PostgreSQL refused: {_first_line(error)}") from None
            raise

    @contextmanager
    def own_transaction(self, *, writing: bool) -> Iterator[Session]:
        with _errors(), psycopg.connect(**self._options) as connection, connection.transaction():
            if not writing:
                connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield _Session(connection)

    async def discard_old_pages(self) -> None:
        pass  # autovacuum's job

    def bell(self, name: str) -> Bell:
        if name not in self._bells:
            self._bells[name] = Bell()
            self._listeners.spawn(self._listen(name))
        return self._bells[name]

    async def ring(self, name: str) -> None:
        await self.read(lambda session: session.execute("SELECT pg_notify(?, '')", (name,)))

    async def lead(self, role: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        async def keep(connection: psycopg.AsyncConnection[Any]) -> None:
            while True:
                await asyncio.sleep(1)
                await connection.execute("SELECT 1")

        with _errors():
            async with await psycopg.AsyncConnection.connect(**self._options) as connection:
                await connection.execute(f"SET idle_session_timeout = '{_FROZEN_AFTER_S}s'")
                while True:
                    tried = await connection.execute(
                        f"SELECT pg_try_advisory_lock({_LOCK_KEY})".replace("?", "%s"), (role,)
                    )
                    if await tried.fetchone() == (True,):
                        break
                    await asyncio.sleep(0.5)
                await first_of(work(), keep(connection))

    async def create_log(self, prepare: Callable[[Session], None]) -> None:
        def create(session: Session) -> None:
            self._recorder = _Recorder(self._datastore, events_table_name=LOG_TABLE)
            # Even CREATE INDEX IF NOT EXISTS would lock a busy log.
            if not session.execute(self.dialect.has_table, (LOG_TABLE,)):
                self._recorder.create_table()
            prepare(session)

        await self.set_up(create)

    async def begin(self) -> Transaction:
        await self._application_turns.acquire()
        return await begun(
            _ApplicationConnection(self._applications), self._application_turns.release
        )

    async def append(self, records: Sequence[LogRow], also: Callable[[Session], None]) -> None:
        with recorder_errors():
            await self._in_thread(lambda: self._recorder.insert_events(records, also=also))

    async def close(self) -> None:
        await self._listeners.stop()
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._pool.close(timeout=1)
        self._applications.close(timeout=1)
        self._datastore.close()

    @contextmanager
    def _connection(self) -> Iterator[psycopg.Connection[Any]]:
        try:
            with _errors(), self._pool.connection() as connection:
                yield connection
        except Unavailable:
            self._pool.check()  # after a restart of the server, the idle ones are dead too
            raise

    async def _listen(self, name: str) -> None:
        bell = self._bells[name]
        while True:
            # Whoever waits for a bell also polls, and reports a database that is down.
            with suppress(psycopg.OperationalError):
                async with await psycopg.AsyncConnection.connect(**self._options) as connection:
                    await connection.execute(SQL("LISTEN {}").format(Identifier(name)))
                    bell.ring()
                    async for _ in connection.notifies():
                        bell.ring()
            await asyncio.sleep(1)

    def _in_thread(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._threads, work)


@asynccontextmanager
async def open_postgres(url: str) -> AsyncIterator[tuple[PostgresDatabase, PostgresDatabase]]:
    """The log and the views, which share one database."""
    try:
        options = {"connect_timeout": _CONNECT_TIMEOUT_S} | conninfo_to_dict(url)
    except psycopg.ProgrammingError:
        # The driver's message can quote the password.
        raise CannotStart("the database URL is not postgresql://USER:PASSWORD@HOST/NAME") from None
    database = PostgresDatabase(options, await asyncio.to_thread(_schema_of, options))
    try:
        yield database, database
    finally:
        await database.close()


def _schema_of(options: dict[str, Any]) -> str:
    place = f"{options.get('host', 'localhost')}:{options.get('port', 5432)}"
    try:
        with psycopg.connect(**options) as connection:
            encoding = connection.info.parameter_status("server_encoding")
            version = connection.info.server_version
            [(schema,)] = connection.execute("SELECT current_schema()").fetchall()
    except psycopg.Error as error:
        cause = _first_line(error).rpartition("failed: ")[2]
        raise CannotStart(f"cannot reach PostgreSQL at {place}: {cause}") from None
    if version < 14_00_00 or encoding != "UTF8" or schema is None:
        raise CannotStart(
            f"the database at {place} has version {version // 10_000}, encoding {encoding} and "
            f"schema {schema}; Waystate needs 14 or later, UTF8 and a schema that exists"
        )
    return str(schema)


def _configure(connection: psycopg.Connection[Any]) -> None:
    connection.execute("SET jit = off")  # compiling a search takes longer than running it
    connection.execute(f"SET idle_in_transaction_session_timeout = '{_FROZEN_AFTER_S}s'")


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


@contextmanager
def _errors() -> Iterator[None]:
    try:
        yield
    except psycopg.IntegrityError as error:
        raise Conflict(str(error)) from error
    except (
        psycopg.OperationalError,
        psycopg.InterfaceError,
        psycopg.errors.IdleInTransactionSessionTimeout,
    ) as error:
        raise unavailable(error) from error
