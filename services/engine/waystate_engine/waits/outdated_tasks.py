"""A task holds the data of the time when it was queued, which a changed model may refuse.

That is no failure of the work. The task waits until its entity fits, and gets the migrated fields.
"""

from msgspec import Raw
from msgspec.structs import replace

from waystate.log import task_table
from waystate.log.event_log import Writes
from waystate.log.task_table import StoredTask
from waystate.workflow.definition.workflow import Workflow
from waystate.workflow.records.calls import NO_DATA
from waystate.workflow.records.entity import Entity
from waystate.workflow.records.outcomes import Change, Record
from waystate.workflow.records.waits import Task, Undo
from waystate.workflow.run import data_migration
from waystate.workflow.values import document
from waystate_engine.workset import Workset

_PAUSE_US = 30_000_000


async def put_back(work: Workset, entity: Entity, stored: StoredTask) -> bool:
    """For a task whose function has refused its data. False if the schema takes that data."""
    job, order, call = work.job, stored.order, stored.order.call
    workflow = data_migration.workflow_of(await work.definitions(entity.model), entity)
    if call.entity.data == NO_DATA:
        return False
    job.meet(call.entity.data)
    data = await job.compute(_renewed, workflow, call.entity.data, entity.data)
    if data == call.entity.data:
        return False
    due = job.context.clock() + (_PAUSE_US if data is None else 0)
    if data is not None:
        renewed = replace(order, call=replace(call, entity=replace(call.entity, data=data)))
        work.writes.statements.append(task_table.rewritten(renewed))
    again = task_table.requeued(stored, due, stored.failures, stored.last_failure)
    work.writes.statements += [again, task_table.woken(order.gate, job.context.clock())]
    work.writes.has_tasks = True
    return True


def release(writes: Writes, migration: Record) -> None:
    """Those that were put back are tried at once."""
    if isinstance(migration, Change):
        entity, now = migration.entity, migration.entity.updated
        tasks: list[Task | Undo] = [one for one in entity.undos if one.is_running]
        tasks += (one for one in entity.work if isinstance(one, Task) and not one.outcome)
        for task in tasks:
            writes.statements += [
                task_table.hurried(task.id, now, now + _PAUSE_US),
                task_table.woken(task.gate, now),
            ]
            writes.has_tasks = True


def _renewed(workflow: Workflow | None, queued: Raw, current: Raw) -> Raw | None:
    """As much of the queued data as still fits. None if the entity's own does not fit yet."""
    if not (violations := data_migration.misfits(workflow, queued)):
        return queued
    if data_migration.misfits(workflow, current):
        return None
    refused = {(violation.field or "").partition(".")[0] for violation in violations}
    was, now = document.loads(queued), document.loads(current)
    kept = {key: was[key] for key in was.keys() & now.keys() - refused}
    mixed = Raw(document.dumps(now | kept))
    return current if data_migration.misfits(workflow, mixed) else mixed
