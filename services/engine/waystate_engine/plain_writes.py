"""Decides a plain write in one go, with none of what `entities.py` sets up for the others.

A write is plain if it names one entity by its id, or creates one, and all that follows is one
record: no call, no wait, no key, and no reader to keep out. That is most of them, and it costs a
quarter less this way. A run that turns out otherwise is handed over where it stands.
"""

from waystate.log import format
from waystate.log.event_log import Entry, Receipt, Snapshot, Writes
from waystate.messages.commands import AnswerTask, Create, Transition, Update
from waystate.workflow.definition.revision import Definitions
from waystate.workflow.model import schema
from waystate.workflow.records.entity import Entity
from waystate.workflow.records.outcomes import Change
from waystate.workflow.run.context import Run
from waystate.workflow.run.results import Result
from waystate.workflow.values import document
from waystate.workflow.values.errors import Refused
from waystate_engine import entity_runs, guards, plain_answers
from waystate_engine.job import Job

_KINDS = frozenset((Create, Update, Transition, AnswerTask))


def entry_for(job: Job, snapshot: Snapshot) -> Entry | None:
    """None if it is not plain, or is refused. Nothing has been decided then."""
    job.begun = None  # on what an earlier read brought
    if type(job.command) not in _KINDS or job.timer or job.is_begun:
        return None
    if job.key in snapshot.receipts or job.key in snapshot.progress:
        return None
    try:
        if type(job.command) is AnswerTask:
            return plain_answers.entry_for(job, snapshot, job.command)
        return _entry_for(job, snapshot, job.command)  # type: ignore[arg-type]
    except Refused:
        return None


def _entry_for(job: Job, snapshot: Snapshot, command: Create | Update | Transition) -> Entry | None:
    if command.key or command.dry_run or command.return_data:
        return None
    entity_id = command.entity_id or job.new_id(0)
    name = format.entity_stream(command.tenant, entity_id)
    stream = snapshot.streams.get(name)
    before = stream.entity if stream else None
    if type(command) is Create:
        if before or command.occurrence:
            return None
        model = command.model
    else:
        if before is None or not _is_at_rest(before) or command.model not in (None, before.model):
            return None
        model = before.model
    definitions = job.around.catalog.at_hand(command.tenant, model, snapshot.models_position)
    if definitions is None or not definitions.takes_plain_writes:
        return None
    job.context.now = job.context.clock()
    job.light_bytes = min(job.light_bytes, definitions.light_bytes)
    if (run := _run(job, command, definitions, entity_id, before)) is None:
        return None

    result = job.head_start(run)
    if type(result) is not Result or result.writes or type(change := result.record) is not Change:
        return None
    entity = change.entity
    if entity.is_waiting:
        return None
    if before is None or len(entity.data) > len(before.data):
        job.around.require_room_for(change)
    row = format.stored(name, stream.version + 1 if stream else 1, change)
    writes = Writes([row], first_change=change.outcome())
    if before is None:
        writes.revisions[format.model_stream(command.tenant, model)] = definitions.revision
    job.begun = None
    return Entry(Receipt(job.key, 1, job.fingerprint, None, job.showing(entity)), writes)


def _is_at_rest(entity: Entity) -> bool:
    return not (entity.deleted or entity.key or entity.parent or entity.is_waiting)


def _run(
    job: Job,
    command: Create | Update | Transition,
    definitions: Definitions,
    entity_id: str,
    before: Entity | None,
) -> Run[Result] | None:
    """None if it may take long, or would widen the model's schema."""
    context, structure = job.context, definitions.structure
    if before and len(before.data) > job.light_bytes:
        return None
    if before and definitions.remnants:
        guards.require_a_workflow(context, definitions, before, command.transition)
    if isinstance(command, Transition):
        assert before is not None
        return entity_runs.of_a_write(context, command, definitions, before, before.data)
    if len(command.data) > job.light_bytes:
        return None
    node, level = structure.schema, structure.change_level
    if node is not None and schema.admit(node, document.loads(command.data), level) is not node:
        return None
    if isinstance(command, Create):
        return entity_runs.of_a_create(context, command, definitions, entity_id, command.workflow)
    assert before is not None
    return entity_runs.of_a_write(context, command, definitions, before, command.data, command.data)
