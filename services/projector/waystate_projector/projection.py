"""Applies the log's pages to the views' tables."""

from waystate.log.database import Dialect, Session, Unavailable
from waystate.log.event_log import Page
from waystate.log.format import ModelRecord
from waystate_projector import figures, tables
from waystate_projector.indexes import Indexer

_UPSERT = f"""
    INSERT INTO {{table}} ({tables.COLUMNS}, searchable, entered) VALUES {{{{rows}}}}
    ON CONFLICT (tenant, id) DO UPDATE SET
        state = excluded.state, version = excluded.version, updated = excluded.updated,
        transaction_id = excluded.transaction_id, last_transition = excluded.last_transition,
        business_key = excluded.business_key, tags = excluded.tags, status = excluded.status,
        data = excluded.data, searchable = excluded.searchable,
        workflow = excluded.workflow, entered = excluded.entered"""
_UPSERT_LIVE, _UPSERT_GONE = (_UPSERT.format(table=name) for name in (tables.LIVE, tables.GONE))


class Overtaken(Unavailable):
    pass


class Projection:
    """One writer's. If one of its transactions fails, a new one is made."""

    def __init__(self, dialect: Dialect, session: Session) -> None:
        self._dialect = dialect
        [(self.position, self._built)] = session.execute(
            "SELECT position, built FROM waystate_views"
        )
        self.indexer = Indexer(dialect, session)

    def apply(self, page: Page, session: Session) -> None:
        time = max((change.entity.updated for _, change in page.changes), default=0)
        self._advance(session, page.end, time)
        for position, record in page.models:
            _apply_model(session, record)
            self.indexer.declare(session, record, position)
        latest = {(c.entity.tenant, c.entity.id): c.entity for _, c in page.changes}
        places = figures.count(session, self._dialect, [change for _, change in page.changes])
        live = ((entity, places.get(key)) for key, entity in latest.items() if not entity.deleted)
        session.insert(_UPSERT_LIVE, [tables.row_of(e, at.entered if at else 0) for e, at in live])
        gone = [entity for entity in latest.values() if entity.deleted]
        session.insert(_UPSERT_GONE, [tables.row_of(entity, 0) for entity in gone])
        for tenant in {entity.tenant for entity in gone}:
            session.execute(
                f"DELETE FROM {tables.LIVE} WHERE tenant = ? AND id {self._dialect.in_list}",
                (tenant, self._dialect.as_list([e.id for e in gone if e.tenant == tenant])),
            )
        self.indexer.update(session, latest.values())

    def build_some_index(self, session: Session) -> None:
        self._advance(session, self.position, 0)
        self.indexer.build_some(session)

    def _advance(self, session: Session, position: int, time: int) -> None:
        session.execute(self._dialect.relaxed_commit)  # the log can restore what is lost
        if not session.execute(
            "UPDATE waystate_views SET position = ?1,"
            " latest_time = CASE WHEN latest_time > ?3 THEN latest_time ELSE ?3 END"
            " WHERE position = ?2 AND built = ?4 RETURNING position",
            (position, self.position, time, self._built),
        ):
            raise Overtaken("another process has moved or rebuilt the views")
        self.position = position


def _apply_model(session: Session, record: ModelRecord) -> None:
    key = (record.tenant, record.model.name, record.model.version)
    session.execute(f"DELETE FROM waystate_models WHERE {tables.OF_MODEL}", key)
    if not record.deleted:
        row = (*key, record.structure.state, record.time)
        session.insert("INSERT INTO waystate_models VALUES {rows}", [row])
