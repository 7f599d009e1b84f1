"""Decides a task's plain result in one go, as `plain_writes.py` does a write.

It is plain if all that follows is one record, of an entity that has no waits but tasks and timers.
"""

from waystate.log import format
from waystate.log.event_log import Entry, Receipt, Snapshot, Writes
from waystate.messages.commands import AnswerTask
from waystate.workflow.definition.steps import BUILT_IN
from waystate.workflow.records.calls import NO_DATA
from waystate.workflow.records.entity import Entity
from waystate.workflow.records.outcomes import Change
from waystate.workflow.records.waits import Task
from waystate.workflow.run import runs
from waystate.workflow.run.results import Result
from waystate.workflow.values import changes
from waystate_engine import waits
from waystate_engine.job import Job
from waystate_engine.waits import tasks
from waystate_engine.waits.chain import acting_as


def entry_for(job: Job, snapshot: Snapshot, command: AnswerTask) -> Entry | None:
    stored, context = job.task, job.context
    if command.error or command.writes != NO_DATA or command.dry_run:
        return None
    if stored is None or stored.answer or stored.order.type in BUILT_IN:
        return None
    call = stored.order.call
    stream = snapshot.streams.get(name := format.entity_stream(command.tenant, call.entity.id))
    if not (stream and (before := stream.entity) and _is_plain(before)):
        return None
    definitions = job.around.catalog.at_hand(command.tenant, before.model, snapshot.models_position)
    if definitions is None or definitions.remnants or not definitions.takes_plain_writes:
        return None
    largest = max(len(before.data), len(call.entity.data), len(command.data))
    if largest > min(job.light_bytes, definitions.light_bytes):
        return None
    if not (state := tasks.state_awaiting(before, call.task_id)):
        return None

    context.now = context.clock()
    said = NO_DATA if command.data == NO_DATA else changes.between(call.entity.data, command.data)
    with acting_as(job, call.user, call.roles):
        result = job.head_start(runs.end_work(context, definitions, before, state, said))
    if type(result) is not Result or result.writes or type(change := result.record) is not Change:
        return None
    if not _is_plain(entity := change.entity):
        return None
    if len(entity.data) > len(before.data):
        job.around.require_room_for(change)
    for work in entity.work:
        if work.id in result.openings:
            job.around.backlog.tasks.add_one(entity.tenant)
    row = format.stored(name, stream.version + 1, change)
    writes = Writes(
        [row], time=context.clock(), openings=dict(result.openings), first_change=change.outcome()
    )
    waits.write_rows(writes, before, entity)
    job.begun, job.contested = None, [name]
    return Entry(Receipt(job.key, 1, job.fingerprint, None, job.showing(entity)), writes)


def _is_plain(entity: Entity) -> bool:
    if entity.deleted or entity.key or entity.parent:
        return False
    if entity.child or entity.pending or entity.signals or entity.undos:
        return False
    return not entity.work or all(type(one) is Task for one in entity.work)
