"""Decides a command on entities: its own runs, and those that they lead to in other entities."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable

from msgspec.structs import replace

from waystate.components import lifecycle
from waystate.log import format
from waystate.log.event_log import Writes
from waystate.messages import commands
from waystate.messages.commands import (
    Abandon,
    Batch,
    Create,
    Delete,
    EntityCommand,
    NamedEvent,
    Retry,
)
from waystate.messages.reading import read_writes
from waystate.messages.replies import Reply, Written
from waystate.workflow import moving, run, scheduling
from waystate.workflow.definition import Definitions
from waystate.workflow.entity import CONTINUE, Entity, Status
from waystate.workflow.errors import Code, Failure, Refused
from waystate.workflow.records import Change, Refusal
from waystate_engine import running
from waystate_engine.attempt import Attempt, Decision
from waystate_engine.publishing import Publisher
from waystate_engine.workset import Workset

_MAX_NESTING = 10
_MAX_CHANGES = 2 * commands.MAX_BATCH


class EntityDecider:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._context = attempt.context
        self._work = Workset(attempt)
        self._runner = running.Runner(attempt, self._work)
        self._publisher: Publisher | None = None
        self._has_a_caller = False  # who waits for the whole run of the command's one entity

    async def decide(self, command: EntityCommand | Batch) -> Decision:
        written: list[Entity] = []
        self._has_a_caller = not (self._attempt.timer or isinstance(command, Batch))
        for index, sent in enumerate(commands.members(command)):
            place = f"commands[{index}]: " if isinstance(command, Batch) else ""
            entity = None
            try:
                member, entity_id, entity = await self._resolve(sent)
                refusal = await self._apply(member, entity_id, entity, 0)
                self._attempt.sql.require_alive()
            except Refused as refused:
                if entity is None or entity.deleted or refused.failure.code is Code.NOT_FOUND:
                    return Decision(self._refusing(place, refused.failure))
                refusal = run.abort(self._context, entity, refused.failure)
            if refusal is not None:
                return await self._refuse(command, place, entity_id, refusal)
            if entity := self._work.entity(entity_id):
                written.append(entity)
        return self._accepting(command, written)

    async def _resolve(
        self, sent: EntityCommand
    ) -> tuple[Create | running.Change, str, Entity | None]:
        """What the command means, and the entity that it is about."""
        command = sent
        if isinstance(command, NamedEvent):
            command = running.meaning_of(command, await self._work.definitions(command.model))
        if not isinstance(command, Create):
            entity = await self._work.find(command)
            return command, entity.id, entity
        if command.key:
            key = await self._work.keys.holder(command.model, command.key)
            if key.holder and key.live:
                return command, key.holder, await self._work.load(key.holder)
        if command.entity_id:
            return command, command.entity_id, await self._work.load(command.entity_id)
        new_id = self._attempt.new_id(len(self._work.changes))
        if self._attempt.calls.is_saved:
            await self._work.load(new_id)  # its stream may have an earlier try's refusal
        return command, new_id, None

    async def _apply(
        self, command: Create | running.Change, entity_id: str, entity: Entity | None, depth: int
    ) -> Refusal | None:
        if isinstance(command, Create):
            if (
                entity
                and entity.is_live
                and command.key
                and (entity.model, entity.key) == (command.model, command.key)
            ):
                return None
            if entity is not None:
                was = "was deleted, and its id stays taken" if entity.deleted else "exists already"
                raise Refused(Code.ENTITY_EXISTS, f"entity {entity_id} {was}")
            definitions = await self._work.definitions(command.model)
            result = await self._runner.create(command, definitions, entity_id)
            return await self._take(definitions, None, result, depth)
        assert entity is not None
        definitions = await self._work.definitions(entity.model)
        if depth == 0 and (timer := self._attempt.timer):
            result = await self._runner.fire(timer, definitions, entity)
        elif entity.child and (passed := _for_the_child(command, definitions, entity)):
            child = await self._work.load(entity.child)
            refusal = await self._apply(passed, entity.child, child, depth + 1)
            return refusal and replace(refusal, inputs=None)  # it is kept in the parent's stream
        else:
            result = await self._runner.change(command, definitions, entity)
        return await self._take(definitions, entity, result, depth)

    async def _take(
        self, definitions: Definitions, before: Entity | None, result: run.Result, depth: int
    ) -> Refusal | None:
        """Keeps a run's change, and then runs what follows from it."""
        change = result.record
        if isinstance(change, Refusal):
            return change
        if depth > _MAX_NESTING or len(self._work.changes) >= _MAX_CHANGES:
            problem = f"the writes go over {_MAX_NESTING} levels or {_MAX_CHANGES} changes"
            raise Refused(Code.WORKFLOW_FAILED, problem)
        if depth == 0 and change.entity.pending:
            change = self._awaited(before, change)
        entity = change.entity
        if entity.fault and self._attempt.sql.transaction:
            raise Refused.by(entity.fault)  # half of a step's SQL must not commit
        if definitions.structure.versioned and (kind := lifecycle.kind_of(entity.model)):
            self._publisher = self._publisher or Publisher(self._attempt, self._work)
            change = await self._publisher.follow(kind, before, change)
        await self._work.add(definitions, before, change)
        if len(self._work.changes) % 100 == 0:
            await asyncio.sleep(0)  # a large batch must not hold up other commands
        if result.birth and entity.child:
            child = Create(
                model=result.birth.model, workflow=result.birth.workflow, data=result.birth.data
            )
            await self._nested("starting its subflow", self._start_child(child, entity, depth + 1))
        if before and before.child not in (None, entity.child):
            await self._nested("cancelling its subflow", self._cancel_child(before, depth + 1))
        for asked in result.writes:
            for write in read_writes(asked, self._context.tenant):
                name = write.entity_id or commands.business_key(write)
                what = f"the write to entity {name}" if name else "the creation of another entity"
                await self._nested(what, self._write(write, entity, depth + 1))
        if entity.parent and (entity.deleted or entity.status is Status.COMPLETED):
            await self._nested("resuming its parent", self._resume_parent(entity, depth + 1))
        return None

    def _awaited(self, before: Entity | None, change: Change) -> Change:
        """The reply to a COMMIT_BEFORE_DISPATCH waits for the rest of the run."""
        entity, task, earlier = change.entity, change.entity.task, before and before.task
        has_a_caller = self._has_a_caller or (earlier and earlier.is_awaited)
        if not (entity.pending and task and has_a_caller) or task.is_async:
            return change
        pending = replace(entity.pending, task=replace(task, is_awaited=True))
        self._work.followed = entity = replace(entity, pending=pending)
        return replace(change, entity=entity)

    async def _nested(self, what: str, work: Awaitable[Refusal | None]) -> None:
        try:
            refusal = await work
        except Refused as refused:
            error: Failure | None = refused.failure
        else:
            error = refusal.error if refusal else None
        if error:
            raise Refused.by(error.prefixed(f"{what} failed: "))

    async def _write(self, sent: EntityCommand, writer: Entity, depth: int) -> Refusal | None:
        command, entity_id, entity = await self._resolve(sent)
        if entity_id == writer.id:
            raise Refused(
                Code.WORKFLOW_FAILED, "a processor changes its own entity's data directly"
            )
        return await self._apply(command, entity_id, entity, depth)

    async def _start_child(self, command: Create, parent: Entity, depth: int) -> Refusal | None:
        definitions = await self._work.definitions(command.model)
        result = await self._runner.create(command, definitions, parent.child or "", parent.id)
        return await self._take(definitions, None, result, depth)

    async def _cancel_child(self, parent: Entity, depth: int) -> Refusal | None:
        """A child whose workflow has no `cancel` in its state is left to go on."""
        child = await self._work.load(parent.child or "")
        if child is None or not child.is_live or child.pending:
            return None
        definitions = await self._work.definitions(child.model)
        workflow = definitions.governing(child.workflow, child.state)
        if not (
            workflow and workflow.cancel and workflow.cancel in workflow.exits[child.state].by_name
        ):
            return None
        result = await self._runner.unasked(workflow.cancel, definitions, child)
        return await self._take(definitions, child, result, depth)

    async def _resume_parent(self, child: Entity, depth: int) -> Refusal | None:
        parent = await self._work.load(child.parent or "")
        if parent is None or parent.child != child.id:
            return None
        definitions = await self._work.definitions(parent.model)
        result = await self._attempt.drive(
            run.end_subflow(self._context, definitions, parent, child.data)
        )
        return await self._take(definitions, parent, result, depth)

    async def _refuse(
        self, command: EntityCommand | Batch, place: str, entity_id: str, refusal: Refusal
    ) -> Decision:
        name, stream = self._work.stream(entity_id)
        timer, stored = self._attempt.timer, stream.entity
        if timer and timer.transition == CONTINUE and stored and stored.pending:
            if not (stored.task and refusal.error.retryable):  # else its timer tries again
                return await self._end_suspended_run(command, stored, refusal)
        elif timer and scheduling.was_declined(refusal):
            reply = self._refusing("", Failure.of(Code.NOT_FOUND, refusal.error.message))
            refusal = replace(refusal, latest_change=stream.latest_change)
            return Decision(reply, Writes([format.stored(name, stream.version + 1, refusal)]))
        if refusal.error.code is Code.ENTITY_BUSY:  # a record would race the run that is under way
            return Decision(self._refusing(place, refusal.error))
        refusal = replace(refusal, latest_change=stream.latest_change)
        record = format.stored(name, stream.version + 1, refusal)
        return Decision(self._refusing(place, refusal.error), Writes([record]))

    async def _end_suspended_run(
        self, command: EntityCommand | Batch, stored: Entity, refusal: Refusal
    ) -> Decision:
        """A caller who is waiting is refused. With nobody to tell, the entity is faulted."""
        await self._attempt.sql.close()
        self._work, self._publisher = Workset(self._attempt), None
        definitions = await self._work.definitions(stored.model)
        workflow = definitions.governing(stored.workflow, stored.state)
        if stored.task and stored.task.is_awaited and not (workflow and workflow.faults):
            abandoning = run.abandon(self._context, definitions, stored)
            given_up = (await self._attempt.drive(abandoning)).record
            if isinstance(given_up, Change):
                events = (*refusal.events, *given_up.events[1:-1])
                await self._work.add(definitions, stored, replace(given_up, events=events))
                return Decision(self._refusing("", refusal.error), *self._work.finish())
        change = run.fault(self._context, stored, refusal)
        await self._work.add(definitions, stored, change)
        return self._accepting(command, [change.entity])

    def _accepting(self, command: EntityCommand | Batch, entities: list[Entity]) -> Decision:
        writes, contested = self._work.finish()
        if self._publisher:
            writes.records += self._publisher.records()
        if isinstance(command, Batch):
            results = tuple(Written(e.id, e.state, e.version) for e in entities)
            return Decision(self._attempt.accepting(results=results), writes, contested)
        [entity] = entities
        reply = self._attempt.showing(
            entity,
            existed=not self._work.changes,
            with_data=getattr(command, "return_data", False) or self._attempt.timer is not None,
            is_followed=entity is self._work.followed,
        )
        return Decision(reply, writes, contested)

    def _refusing(self, place: str, error: Failure) -> Reply:
        return Reply.refusing(self._context.command_id, error.prefixed(place))


def _for_the_child(
    command: running.Change, definitions: Definitions, parent: Entity
) -> running.Change | None:
    """The command as the child gets it, unless the parent keeps it."""
    if isinstance(command, Delete | commands.Migrate) or parent.pending:
        return None
    if isinstance(command, Retry | Abandon):
        return command
    workflow, name = definitions.governing(parent.workflow, parent.state), command.transition
    if workflow is None or name is None or name == workflow.modify.name:
        return None
    if moving.interrupts_a_subflow(workflow.exits[parent.state].by_name.get(name)):
        return None
    # The caller may hold either one's ETag.
    if_match = None if command.if_match == parent.transaction_id else command.if_match
    return replace(command, if_match=if_match)
