"""The stored format: tables, stream names and record types. Later releases must read all of it."""

from typing import Any

import msgspec
from eventsourcing.persistence import StoredEvent
from msgspec import Raw, Struct

from waystate.components.registry import Address, Component, Directory
from waystate.log.database import LOG_TABLE, Dialect, Session
from waystate.workflow.entity import ModelKey
from waystate.workflow.errors import CannotStart
from waystate.workflow.records import Change, Outcome, Record, Refusal
from waystate.workflow.structure import Structure

FORMAT_VERSION = 1

CHANGE = "change.1"
REFUSAL = "refusal.1"
MODEL = "model.1"
CLAIM = "claim.1"
MESSAGE = "message.1"
KEY = "key.1"
COMPONENT = "component.1"
DIRECTORY = "directory.1"


class ModelRecord(Struct, frozen=True, kw_only=True, omit_defaults=True, rename="camel"):
    """All that is defined for a model after one command. Its stream version is the revision."""

    tenant: str
    model: ModelKey
    command_id: str
    user: str
    transaction_id: str
    time: int
    workflows: Raw  # as exported
    structure: Structure = msgspec.field(default_factory=Structure)
    deleted: bool = False
    extension: bool = False  # an entity widened the schema, and nothing else changed


class Claim(Struct, frozen=True):
    """Who holds one value of a unique key. The stream's version lets only one take it."""

    holder: str | None


class KeyHolder(Struct, frozen=True):
    """The entity that a business key leads to: the live one, else the last."""

    holder: str | None
    live: bool


class MessageRecord(Struct, frozen=True, kw_only=True, rename="camel"):
    user: str
    time: int
    data: Raw  # null once it is deleted


Stored = Record | ModelRecord | Claim | MessageRecord | KeyHolder | Component | Directory


_TYPES: dict[type, str] = {
    Change: CHANGE,
    Refusal: REFUSAL,
    ModelRecord: MODEL,
    Claim: CLAIM,
    MessageRecord: MESSAGE,
    KeyHolder: KEY,
    Component: COMPONENT,
    Directory: DIRECTORY,
}
_DECODERS: dict[str, msgspec.json.Decoder[Any]] = {
    name: msgspec.json.Decoder(kind) for kind, name in _TYPES.items()
}
_encode = msgspec.json.Encoder().encode
decode_outcome = msgspec.json.Decoder(Outcome).decode


def entity_stream(tenant: str, entity_id: str) -> str:
    return f"e/{tenant}/{entity_id}"


def model_stream(tenant: str, model: ModelKey) -> str:
    return f"m/{tenant}/{model.name}/{model.version}"  # only the tenant can hold a slash


def claim_stream(tenant: str, model: ModelKey, digest: str) -> str:
    return f"u/{tenant}/{model.name}/{model.version}/{digest}"


def key_stream(tenant: str, model: ModelKey, key: str) -> str:
    return f"k/{tenant}/{model.name}/{model.version}/{_without_slashes(key)}"


def holder_stream(key_stream: str, holder: str) -> str:
    return entity_stream(key_stream.rsplit("/", 3)[0].removeprefix("k/"), holder)


def component_stream(tenant: str, address: Address) -> str:
    names = map(_without_slashes, address)
    return f"c/{tenant}/{'/'.join(names)}"


def directory_stream(tenant: str, domain: str) -> str:
    return f"d/{tenant}/{domain}"


def _without_slashes(name: str) -> str:
    return name.replace("%", "%25").replace("/", "%2F")


def message_stream(tenant: str, message_id: str) -> str:
    return f"n/{tenant}/{message_id}"


def stored(stream: str, version: int, record: Stored) -> StoredEvent:
    return StoredEvent(stream, version, _TYPES[type(record)], _encode(record))


def decoded(type_name: str, state: bytes) -> Any:
    return _DECODERS[type_name].decode(state)


def prepare(session: Session, dialect: Dialect) -> None:
    """Makes the tables that stand beside the log, or checks that we can read those that do."""
    session.execute("CREATE TABLE IF NOT EXISTS waystate_format (version INTEGER NOT NULL)")
    for (found,) in session.execute("SELECT version FROM waystate_format"):
        if found > FORMAT_VERSION:
            raise CannotStart(
                f"the store has format {found}, and this Waystate reads up to {FORMAT_VERSION}; "
                "use the newer Waystate that wrote it"
            )
        return
    key, blob, keyed = dialect.key, dialect.blob, dialect.keyed_table
    for statement in (
        f"""CREATE TABLE waystate_receipts (
            command {key}, attempt INTEGER, fingerprint {blob} NOT NULL, delivery TEXT,
            reply {blob} NOT NULL, PRIMARY KEY (command, attempt)) {keyed}""",
        f"""CREATE TABLE waystate_timers (
            tenant {key}, entity_id {key}, transition {key}, due BIGINT, next_try BIGINT NOT NULL,
            PRIMARY KEY (tenant, entity_id, transition, due)) {keyed}""",
        "CREATE INDEX waystate_timers_next ON waystate_timers (next_try)",
        f"CREATE TABLE waystate_positions (follower {key} PRIMARY KEY, position BIGINT NOT NULL)",
        # Finds the newest definition at once, however many entities were written since.
        f"CREATE INDEX waystate_log_models ON {LOG_TABLE} ({dialect.models_index})"
        f" WHERE topic = '{MODEL}'",
        f"INSERT INTO waystate_format VALUES ({FORMAT_VERSION})",
    ):
        session.execute(statement)
