"""The views' tables. They hold nothing that the log does not, so they need no migrations."""

from msgspec import Raw

from waystate.log.database import Dialect, Row, Session
from waystate.workflow.entity import Entity, ModelKey

# Views of another version are dropped and built again.
VERSION = 1

ADVANCED = "waystate_views"  # the bell that rings when the position has moved

COLUMNS = (
    "tenant, id, model, model_version, workflow, state, version, transaction_id,"
    " created, updated, last_transition, data"
)


def row_of(entity: Entity) -> Row:
    return (
        entity.tenant,
        entity.id,
        entity.model.name,
        entity.model.version,
        entity.workflow,
        entity.state,
        entity.version,
        entity.transaction_id,
        entity.created,
        entity.updated,
        entity.last_transition,
        bytes(entity.data),
    )


def entity_of(row: Row) -> Entity:
    return Entity(
        tenant=row[0],
        id=row[1],
        model=ModelKey(row[2], row[3]),
        workflow=row[4],
        state=row[5],
        version=row[6],
        transaction_id=row[7],
        created=row[8],
        updated=row[9],
        last_transition=row[10],
        data=Raw(row[11]),
    )


def position(session: Session) -> int:
    return int(session.execute("SELECT position FROM waystate_views")[0][0])


def prepare(session: Session, dialect: Dialect) -> None:
    session.execute(
        "CREATE TABLE IF NOT EXISTS waystate_views"
        " (version INTEGER NOT NULL, position BIGINT NOT NULL)"
    )
    if session.execute("SELECT version FROM waystate_views") != [(VERSION,)]:
        start_over(session, dialect)


def start_over(session: Session, dialect: Dialect) -> None:
    key = dialect.key
    for statement in (
        "DELETE FROM waystate_views",
        f"INSERT INTO waystate_views VALUES ({VERSION}, 0)",
        "DROP TABLE IF EXISTS waystate_entities",
        f"""CREATE TABLE waystate_entities (
            tenant {key}, id {key}, model {key} NOT NULL, model_version INTEGER NOT NULL,
            workflow TEXT, state {key} NOT NULL, version BIGINT NOT NULL,
            transaction_id TEXT NOT NULL, created BIGINT NOT NULL, updated BIGINT NOT NULL,
            last_transition TEXT NOT NULL, data {dialect.blob} NOT NULL,
            PRIMARY KEY (tenant, id))""",
        "CREATE INDEX waystate_entities_model ON waystate_entities"
        " (tenant, model, model_version, id)",
    ):
        session.execute(statement)
