"""A state's task has a row in the queue. So has each step's undoing, held back until its turn."""

from collections.abc import Hashable

from msgspec.structs import replace

from waystate.log import task_table, timer_table
from waystate.log.event_log import Writes
from waystate.log.timer_table import NEVER, FollowUp
from waystate.workflow.records.calls import NO_DATA, Answer, Order
from waystate.workflow.records.entity import Entity
from waystate.workflow.records.outcomes import Refusal
from waystate.workflow.records.waits import Compensation, Task, Undo
from waystate.workflow.run import runs
from waystate.workflow.run.results import Result
from waystate.workflow.values.errors import Code, Refused
from waystate_engine.waits.chain import AT_THE_TOP, Chain, Depth, acting_as, leave_for_later


def identity(task: Task | Undo) -> Hashable:
    return task.id


def write_rows(
    writes: Writes, entity: Entity, was: Task | Undo | None, now: Task | Undo | None
) -> None:
    task = now or was
    assert task is not None
    had_a_row, has_a_row = _has_a_row(was), _has_a_row(now)
    is_ready = isinstance(now, Task) or (now is not None and now.is_running)
    if has_a_row and not had_a_row:
        writes.statements += task_table.queued(
            writes.openings[task.id], writes.time if is_ready else NEVER
        )
    elif had_a_row and not has_a_row:
        writes.statements.append(task_table.removed(task.id))
        # An answer that was refused then finds nothing to do, and leaves the failed work.
        if not entity.has_ended:  # which revives all of its follow-ups
            refused = FollowUp("task", task.id, "", ()).name
            writes.statements.append(timer_table.follow_up_revived(entity, refused))
    elif has_a_row and isinstance(now, Undo):
        ready = [task_table.released(task.id, writes.time)]
        writes.statements += ready if is_ready else task_table.held_back(task.id)
    if had_a_row:  # it may have taken up a place under a limit
        writes.statements.append(task_table.woken(task.gate, writes.time))
    if has_a_row or isinstance(task, Undo) or task.limit:
        writes.has_tasks = True


async def follow(
    chain: Chain,
    entity: Entity,
    _result: Result,
    was: Task | Undo | None,
    now: Task | Undo | None,
    _depth: Depth,
) -> None:
    job = chain.work.job
    if now and not was:
        job.around.backlog.tasks.add_one(entity.tenant)
    elif isinstance(now, Undo) and now.is_running:  # it may have been answered in an earlier turn
        stored = await _stored(chain, entity, now.id)
        if stored and stored.answer:
            # A name of its own, or at the same instant an earlier one's receipt would answer it.
            again = job.sending("task", f"{now.id} {entity.version}")
            leave_for_later(chain.work, entity.id, again, is_awaited=True)


def state_awaiting(entity: Entity, task_id: str) -> str | None:
    """None if the task is cancelled, or is an undoing whose turn has not come."""
    is_undoing = any(one.id == task_id and one.is_running for one in entity.undos)
    for work in entity.work:
        if not work.outcome and (
            work.id == task_id or (is_undoing and isinstance(work, Compensation))
        ):
            return work.state
    return None


async def end(chain: Chain, entity: Entity, order: Order, answer: Answer) -> Refusal | None:
    """What follows from it runs for the user who brought the entity to the state."""
    job, call = chain.work.job, order.call
    definitions, state = await chain.reach(entity.model), state_awaiting(entity, call.task_id)
    with acting_as(job, call.user, call.roles):
        result = await job.drive(
            runs.end_work(job.context, definitions, entity, state, answer.data, answer.error)
        )
        if answer.writes != NO_DATA:
            result = replace(result, writes=(answer.writes, *result.writes))
        return await chain.take(definitions, entity, result, AT_THE_TOP.linked())


async def take_up(chain: Chain, entity: Entity, follow_up: FollowUp) -> Refusal | None:
    """An answer that had to wait."""
    task_id = follow_up.cause.partition(" ")[0]
    stored = await _stored(chain, entity, task_id)
    if not (stored and stored.answer and state_awaiting(entity, task_id)):
        return None
    if entity.pending:
        raise Refused(Code.ENTITY_BUSY, "the answer waits for a suspended step")
    return await end(chain, entity, stored.order, stored.answer)


async def _stored(chain: Chain, entity: Entity, task_id: str) -> task_table.StoredTask | None:
    database = (await chain.work.job.log()).database
    found = await database.read(lambda s: task_table.find_many(s, database.dialect, [task_id]))
    return found.get((entity.tenant, task_id))


def _has_a_row(task: Task | Undo | None) -> bool:
    return isinstance(task, Undo) or (task is not None and not task.outcome)
