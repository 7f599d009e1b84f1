"""What the log and the views need of a database. SQL given here marks parameters `?` or `?1`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, Protocol, TypeVar

from eventsourcing import persistence
from eventsourcing.persistence import StoredEvent

from waystate.background import Bell
from waystate.log.transaction import Transaction

T = TypeVar("T")
Row = tuple[Any, ...]

LOG_TABLE = "waystate_log"

_ROWS_PER_STATEMENT = 500


class Unavailable(Exception):
    """The database cannot be reached, or cannot write just now. A commit may have happened."""


class Conflict(Exception):
    """A key was taken. Nothing was written."""


class Session(ABC):
    @abstractmethod
    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[Row]: ...

    def insert(self, sql: str, rows: Sequence[Row]) -> None:
        # A thread gives up the GIL at every statement and queues to get it back, so rows go many
        # to a statement.
        for start in range(0, len(rows), _ROWS_PER_STATEMENT):
            some = rows[start : start + _ROWS_PER_STATEMENT]
            marks = f"({','.join('?' * len(some[0]))})"
            statement = sql.format(rows=",".join([marks] * len(some)))
            self.execute(statement, list(chain.from_iterable(some)))


class Dialect(Protocol):
    """The SQL in which the databases differ."""

    name: str
    position: str  # the log's column that counts records in commit order
    models_index: str  # what a partial index needs, to give the highest position at once
    key: str  # a text type that sorts by code point
    blob: str
    keyed_table: str  # ends the definition of a table of small rows that is read by its key
    in_list: str  # follows a column; its one parameter is made by `as_list`
    latest_records: str  # (stream, version, type, record) for each of a list of streams
    relaxed_commit: str  # lets this transaction be lost in a power cut

    def as_list(self, values: Sequence[str]) -> Any: ...


class Database(Protocol):
    dialect: Dialect

    async def read(self, work: Callable[[Session], T]) -> T:
        """For short reads. Each statement sees all that was committed before it."""

    async def scan(self, work: Callable[[Session], T]) -> T:
        """For reads that may take long, and return few rows."""

    async def write(self, work: Callable[[Session], T]) -> T:
        """One transaction."""

    async def set_up(self, work: Callable[[Session], None]) -> None:
        """A transaction that makes tables, in one process at a time."""

    def bell(self, name: str) -> Bell:
        """Rung by `ring` in any process."""

    async def ring(self, name: str) -> None: ...

    async def lead(self, role: str, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Waits until no other process has the role, then works for as long as this one has it."""


class LogDatabase(Database, Protocol):
    async def create_log(self, prepare: Callable[[Session], None]) -> None:
        """Makes the log's table if need be and runs `prepare`, as one `set_up`."""

    async def begin(self) -> Transaction:
        """Waits for its turn. Whoever gets it must close it."""

    async def append(self, records: Sequence[StoredEvent], also: Callable[[Session], None]) -> None:
        """One durable transaction, under the log's lock, that ends with `also`.

        Rings the bell named LOG_TABLE.
        """


def insert_records(session: Session, records: Sequence[StoredEvent]) -> None:
    session.insert(
        f"INSERT INTO {LOG_TABLE} (originator_id, originator_version, topic, state)"
        " VALUES {rows}",
        [(r.originator_id, r.originator_version, r.topic, r.state) for r in records],
    )


@contextmanager
def recorder_errors() -> Iterator[None]:
    try:
        yield
    except persistence.IntegrityError as error:
        raise Conflict(str(error)) from error
    except (
        persistence.OperationalError,
        persistence.InterfaceError,
        persistence.InternalError,  # PostgreSQL dropped us for idling in the transaction
    ) as error:
        raise Unavailable(str(error)) from error
