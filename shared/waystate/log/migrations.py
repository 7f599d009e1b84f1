"""The tables beside the log. A new store goes through every step, as an old one does."""

import logging
from collections.abc import Callable

from waystate.log import failed_work, format
from waystate.log.database import LOG_TABLE, Dialect, Session
from waystate.workflow.values.errors import CannotStart

logger = logging.getLogger("waystate")


def _to_1(session: Session, dialect: Dialect) -> None:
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
    ):
        session.execute(statement)


def _to_2(session: Session, dialect: Dialect) -> None:
    key, blob = dialect.key, dialect.blob
    for statement in (
        f"""CREATE TABLE waystate_progress (
            command {key}, call INTEGER, entity_id TEXT NOT NULL, time BIGINT NOT NULL,
            body {blob} NOT NULL, PRIMARY KEY (command, call))""",
        f"""CREATE TABLE waystate_failed_work (
            tenant {key}, id {key}, kind TEXT NOT NULL, time BIGINT NOT NULL, body {blob} NOT NULL,
            message {blob} NOT NULL, PRIMARY KEY (tenant, id))""",
        "CREATE INDEX waystate_failed_work_time ON waystate_failed_work (tenant, time, id)",
    ):
        session.execute(statement)
    ever_faulted = f"""SELECT DISTINCT originator_id FROM {LOG_TABLE}
        WHERE topic = '{format.CHANGE}' AND {dialect.has_bytes("state")}"""
    latest = f"""SELECT state FROM {LOG_TABLE} WHERE originator_id = ? AND topic = '{format.CHANGE}'
        ORDER BY originator_version DESC LIMIT 1"""
    for (stream,) in session.execute(ever_faulted, (b'"status":"F"',)):
        entity = format.decode_outcome(session.execute(latest, (stream,))[0][0]).entity
        if entity.fault:
            session.apply([failed_work.listed(failed_work.of_fault(entity))])


def _to_3(session: Session, dialect: Dialect) -> None:
    """The log may also have `widening.1` and nested states, which format 2 cannot read."""
    key, blob, keyed = dialect.key, dialect.blob, dialect.keyed_table
    for statement in (
        f"""CREATE TABLE waystate_follow_ups (
            tenant {key}, entity_id {key}, transition {key}, due BIGINT, next_try BIGINT NOT NULL,
            body {blob} NOT NULL, PRIMARY KEY (tenant, entity_id, transition, due))""",
        "CREATE INDEX waystate_follow_ups_next ON waystate_follow_ups (next_try)",
        f"""CREATE TABLE waystate_tasks (
            id {key} PRIMARY KEY, tenant TEXT NOT NULL, entity_id TEXT NOT NULL,
            queue {key} NOT NULL, gate {key} NOT NULL, ready_at BIGINT NOT NULL,
            leased_until BIGINT NOT NULL DEFAULT 0, lease_us BIGINT NOT NULL DEFAULT 0,
            is_taken_later INTEGER NOT NULL DEFAULT 0, failures INTEGER NOT NULL DEFAULT 0,
            lease_id BIGINT NOT NULL DEFAULT 0, last_failure TEXT NOT NULL DEFAULT '',
            answer {blob}, body {blob} NOT NULL)""",
        "CREATE INDEX waystate_tasks_ready ON waystate_tasks (gate, queue, ready_at)",
        "CREATE INDEX waystate_tasks_leased ON waystate_tasks (gate, leased_until)"
        " WHERE leased_until > 0",
        f"""CREATE TABLE waystate_task_lanes (
            gate {key}, queue {key}, tenant TEXT NOT NULL, limit_name TEXT NOT NULL,
            due BIGINT NOT NULL, PRIMARY KEY (gate, queue)) {keyed}""",
        "CREATE INDEX waystate_task_lanes_due ON waystate_task_lanes (queue, due)",
        f"""CREATE TABLE waystate_task_queues (
            queue {key} PRIMARY KEY, tenant TEXT NOT NULL, body {blob} NOT NULL)""",
        f"CREATE TABLE waystate_task_paces (gate {key} PRIMARY KEY, next_at BIGINT NOT NULL)",
        f"""CREATE TABLE waystate_task_limits (
            tenant {key}, name {key}, body {blob} NOT NULL, PRIMARY KEY (tenant, name))""",
        f"""CREATE TABLE waystate_unborn (
            id {key}, place INTEGER, body {blob} NOT NULL, PRIMARY KEY (id, place))""",
        f"""CREATE TABLE waystate_inbox (
            voter {key}, since BIGINT, id {key}, entity_id TEXT NOT NULL,
            PRIMARY KEY (voter, since, id)) {keyed}""",
        f"""CREATE TABLE waystate_signal_waits (
            address {key}, entity_id {key}, since BIGINT NOT NULL,
            PRIMARY KEY (address, entity_id)) {keyed}""",
        f"""CREATE TABLE waystate_signals (
            id {key} PRIMARY KEY, address {key} NOT NULL, tenant TEXT NOT NULL,
            time BIGINT NOT NULL, expires BIGINT NOT NULL, body {blob} NOT NULL)""",
        "CREATE INDEX waystate_signals_address ON waystate_signals (address)",
        "CREATE INDEX waystate_signals_expiry ON waystate_signals (expires)",
        f"""CREATE TABLE waystate_batches (
            id {key} PRIMARY KEY, tenant {key} NOT NULL, owner {key} NOT NULL,
            request {key} UNIQUE, status TEXT NOT NULL, created BIGINT NOT NULL, ended BIGINT,
            total BIGINT NOT NULL DEFAULT 0, done BIGINT NOT NULL DEFAULT 0,
            refused BIGINT NOT NULL DEFAULT 0, skipped BIGINT NOT NULL DEFAULT 0,
            body {blob} NOT NULL)""",
        "CREATE INDEX waystate_batches_tenant ON waystate_batches (tenant, id)",
        "CREATE INDEX waystate_batches_status ON waystate_batches (status, ended)",
        f"""CREATE TABLE waystate_batch_slices (
            batch {key}, number BIGINT, body {blob} NOT NULL, PRIMARY KEY (batch, number))""",
        f"""CREATE TABLE waystate_batch_refusals (
            batch {key}, entity_id {key}, body {blob} NOT NULL, PRIMARY KEY (batch, entity_id))""",
        "CREATE INDEX waystate_batch_refusals_entity ON waystate_batch_refusals (entity_id)",
        f"""CREATE TABLE waystate_leftovers (
            due BIGINT, command {key}, stream TEXT, PRIMARY KEY (due, command)) {keyed}""",
        f"CREATE TABLE waystate_replays (id {key} PRIMARY KEY, expires BIGINT NOT NULL)",
    ):
        session.execute(statement)


_STEPS: list[Callable[[Session, Dialect], None]] = [_to_1, _to_2, _to_3]

FORMAT_VERSION = len(_STEPS)

_FIRST_FORMATS = {
    "waystate_receipts": 1,
    "waystate_timers": 1,
    "waystate_positions": 1,
    "waystate_progress": 2,
    "waystate_failed_work": 2,
    "waystate_follow_ups": 3,
    "waystate_tasks": 3,
    "waystate_task_lanes": 3,
    "waystate_task_queues": 3,
    "waystate_task_paces": 3,
    "waystate_task_limits": 3,
    "waystate_unborn": 3,
    "waystate_inbox": 3,
    "waystate_signal_waits": 3,
    "waystate_signals": 3,
    "waystate_batches": 3,
    "waystate_batch_slices": 3,
    "waystate_batch_refusals": 3,
    "waystate_leftovers": 3,
    "waystate_replays": 3,
}


def tables_of(version: int) -> list[str]:
    return [name for name, first in _FIRST_FORMATS.items() if first <= version]


def migrate(session: Session, dialect: Dialect, to: int = FORMAT_VERSION) -> None:
    """Inside one transaction, so a store is never between two formats."""
    session.execute("CREATE TABLE IF NOT EXISTS waystate_format (version INTEGER NOT NULL)")
    found = version_of(session)
    if found < to:
        if found:
            logger.info("migrating the store from format %d to %d", found, to)
        for step in _STEPS[found:to]:
            step(session, dialect)
        session.execute("DELETE FROM waystate_format")
        session.execute("INSERT INTO waystate_format VALUES (?)", (to,))
    # Finds the newest definition at once, however many entities were written since. With
    # IF NOT EXISTS it would wait for every append and vacuum, even where there is nothing to do.
    if not session.execute(dialect.has_table, ("waystate_log_models",)):
        session.execute(
            f"CREATE INDEX waystate_log_models ON {LOG_TABLE} ({dialect.models_index})"
            f" WHERE topic = '{format.MODEL}'"
        )


def version_of(session: Session) -> int:
    found = int(session.execute("SELECT max(version) FROM waystate_format")[0][0] or 0)
    return readable(found, "the store")


def readable(version: int, what: str) -> int:
    if version > FORMAT_VERSION:
        raise CannotStart(
            f"{what} has format {version}, and this Waystate reads up to {FORMAT_VERSION}; "
            "use the newer Waystate that wrote it"
        )
    return version
