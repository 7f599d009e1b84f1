"""Decides an answer: the result of a state's task, or of a processor that an entity is held at."""

from functools import partial

from msgspec import Raw

from waystate.log import format, task_table, timer_table
from waystate.log.task_table import StoredTask
from waystate.messages.commands import AnswerTask
from waystate.messages.ids import ROLE_M2M
from waystate.messages.reading import read_writes
from waystate.workflow.definition.steps import BUILT_IN, WRITE
from waystate.workflow.records import retries
from waystate.workflow.records.calls import NO_DATA, Answer
from waystate.workflow.records.entity import Entity
from waystate.workflow.run import plain_changes
from waystate.workflow.run.waits import detached
from waystate.workflow.values import changes
from waystate.workflow.values.errors import Code, Failure, Refused, quote
from waystate_engine import guards, replies
from waystate_engine.entities import EntityDecider
from waystate_engine.job import Decision, Job
from waystate_engine.waits import outdated_tasks, tasks
from waystate_engine.waits.chain import leave_for_later, must_wait


async def decide(job: Job, command: AnswerTask) -> Decision:
    decider, stored = EntityDecider(job), job.task
    entity = await (_awaiting(decider, stored, command) if stored else _held_at(decider, command))
    if entity is None:
        raise Refused(Code.TASK_NOT_FOUND, f"no entity is waiting for the task {command.task_id}")
    definitions = await decider.work.definitions(entity.model)
    guards.require_of_a_named_user(job.context, definitions, ROLE_M2M)
    if stored:
        if command.error and command.lease_id not in (None, stored.lease_id):
            problem = f"the task {command.task_id} was given out again, so this failure is too late"
            raise Refused(Code.TASK_NOT_FOUND, problem)
        has_refused_its_data = command.error is not None and command.error.invalid
        if not (
            has_refused_its_data and await outdated_tasks.put_back(decider.work, entity, stored)
        ):
            await _end_or_queue_again(decider, entity, stored, command)
    else:
        change = plain_changes.answered(job.context, entity, _answer_of(command))
        await decider.work.add(definitions, entity, change)
        decider.work.writes.followed = change.entity
    reply = job.showing(decider.work.entity(entity.id) or entity, is_followed=stored is None)
    if not await job.may_read(definitions, entity):
        reply = replies.withheld(reply)
    return Decision(reply, decider.finish(), model=entity.model)


async def _awaiting(
    decider: EntityDecider, stored: StoredTask, command: AnswerTask
) -> Entity | None:
    """An answer that was refused for good may be followed by a better one."""
    call, work = stored.order.call, decider.work
    entity = await work.load(call.entity.id)
    if not (entity and tasks.state_awaiting(entity, call.task_id)):
        return None
    if stored.answer is None:
        return entity
    if command.error or await must_wait(decider, entity):
        return None
    is_to_come = partial(timer_table.is_still_to_follow, entity=entity, cause=call.task_id)
    return None if await (await work.job.log()).database.read(is_to_come) else entity


async def _held_at(decider: EntityDecider, command: AnswerTask) -> Entity | None:
    stream = format.task_stream(command.tenant, command.task_id)
    log = await decider.work.job.log()
    _, claim = (await log.latest([stream])).get(stream, (0, None))
    entity = await decider.work.load(claim.holder) if claim else None
    task = entity.task if entity else None
    if task is None or task.id != command.task_id:
        return None
    return entity if task.answer == NO_DATA or detached.recorded(task).error else None


async def _end_or_queue_again(
    decider: EntityDecider, entity: Entity, stored: StoredTask, command: AnswerTask
) -> None:
    job, order, call = decider.work.job, stored.order, stored.order.call
    answer = _answer_of(command)
    if answer.error:
        if stored.failures and not (stored.is_leased or answer.final):
            return  # nobody has tried since the last failure, so this is that one again
        failures, now = stored.failures + (not answer.error.retryable), job.context.clock()
        pause_s = (
            0.5
            if answer.error.retryable
            else retries.pause_s(job.context.policies, call.callee, answer, failures)
        )
        if pause_s is not None:
            due, ends_lease = now + round(pause_s * 1e6), not _may_be_late(command, stored)
            why = stored.last_failure if answer.error.retryable else quote(answer.error.message)
            again = task_table.requeued(stored, due, failures, why, ends_lease=ends_lease)
            decider.work.writes.statements += [again, task_table.woken(order.gate, now)]
            decider.work.writes.has_tasks = True
            return
        tries = f" in try {failures}" if failures > 1 else ""
        answer = Answer(error=answer.error.prefixed(f"{quote(call.callee.name)} failed{tries}: "))
    elif order.type == WRITE:
        answer = Answer(writes=Raw(b"[%s]" % bytes(call.request)))
    elif order.type not in BUILT_IN and answer.data != NO_DATA:
        job.meet(answer.data)
        answer = Answer(
            data=await job.compute(changes.between, call.entity.data, answer.data),
            writes=answer.writes,
        )
    is_held, (name, stream) = await must_wait(decider, entity), decider.work.stream(entity.id)
    error = None if is_held else await _refusal_of_the_end(decider, entity, stored, answer)
    if error and stored.answer:
        problem = f"the task {call.task_id} has an answer that was refused, and so is this one"
        raise Refused(Code.TASK_NOT_FOUND, f"{problem}: {decider.discreet(error).message}")
    if is_held or error:  # the worker has done its part, so its answer is kept
        work = decider.work
        # No record guards this commit, and the refusal may come of another answer's having won.
        work.writes.read[name] = stream.version
        work.writes.statements += [
            *task_table.answered(call.task_id, answer),
            task_table.woken(order.gate, job.context.clock()),
        ]
        work.writes.has_tasks = True
        leave_for_later(work, entity.id, job.sending("task", call.task_id), has_failed=error)


def _may_be_late(command: AnswerTask, stored: StoredTask) -> bool:
    """It names no lease, and an earlier holder has not reported. So a limit's place stays taken."""
    if command.lease_id or stored.is_taken_later or not stored.order.limit:
        return False
    return stored.lease_id > stored.failures + 1


async def _refusal_of_the_end(
    decider: EntityDecider, entity: Entity, stored: StoredTask, answer: Answer
) -> Failure | None:
    try:
        refusal = await tasks.end(decider, entity, stored.order, answer)
        error = refusal.error if refusal else None
    except Refused as refused:
        error = refused.failure
    if error:
        await decider.start_over()
    return error


def _answer_of(command: AnswerTask) -> Answer:
    if said := command.error:
        code = Code.COMPUTE_MEMBER_DISCONNECTED if said.resend else Code.WORKFLOW_FAILED
        return Answer(error=Failure.of(code, said.message), final=not said.retryable)
    if command.writes != NO_DATA:
        read_writes(command.writes, command.tenant)  # now, while their sender can be told
    return Answer(data=command.data, writes=command.writes)
