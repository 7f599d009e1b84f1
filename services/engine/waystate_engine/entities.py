"""Decides a command on entities: from the log as it stands, to the records and the reply."""

import asyncio
from dataclasses import replace as with_fields

from msgspec import Raw
from msgspec.structs import replace

from waystate.log import format
from waystate.log.event_log import Stream, Writes
from waystate.messages import commands
from waystate.messages.commands import (
    Batch,
    Create,
    Delete,
    EntityCommand,
    NamedEvent,
    Patch,
    Update,
)
from waystate.messages.reading import read_writes
from waystate.messages.replies import Reply, Written
from waystate.workflow import document, run, schema
from waystate.workflow.calls import NO_DATA
from waystate.workflow.definition import Definitions
from waystate.workflow.entity import Entity, ModelKey, Timer
from waystate.workflow.errors import Code, Failure, Refused, quote
from waystate.workflow.patching import patched
from waystate.workflow.records import Change, Refusal
from waystate_engine.attempt import Attempt, Decision
from waystate_engine.claims import Claims

_NO_STREAM = Stream()
_MAX_NESTING = 10
_MAX_CHANGES = 2 * commands.MAX_BATCH


class EntityDecider:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._context = attempt.context
        self._writes = Writes()
        self._claims = Claims(attempt.around.log)
        # A batch's later members see what its earlier ones did.
        self._changed: dict[str, Entity] = {}
        self._changes: list[Change] = []
        self._others: dict[str, Stream] = {}  # those that processors write to
        self._extended: dict[ModelKey, Definitions] = {}

    async def decide(self, command: EntityCommand | Batch) -> Decision:
        written: list[Entity] = []
        for index, member in enumerate(commands.members(command)):
            entity_id = member.entity_id or self._attempt.new_id(len(self._changes))
            place = f"commands[{index}]: " if isinstance(command, Batch) else ""
            entity = self._entity(entity_id)
            try:
                refusal = await self._apply(member, entity_id, 0)
                self._attempt.sql.require_alive()
            except Refused as refused:
                if entity is None or entity.deleted or refused.failure.code is Code.NOT_FOUND:
                    return Decision(self._refusing(place, refused.failure))
                refusal = run.abort(self._context, entity, refused.failure)
            if refusal is not None:
                name, stream = self._stream(entity_id)
                refusal = replace(refusal, latest_change=stream.latest_change)
                stored = format.stored(name, stream.version + 1, refusal)
                return Decision(self._refusing(place, refusal.error), Writes([stored]))
            written.append(self._changed[entity_id])
        return self._accepting(command, written)

    async def _apply(self, command: EntityCommand, entity_id: str, depth: int) -> Refusal | None:
        """Runs one command, and then the writes that its processors asked for."""
        if len(self._changes) % 100 == 99:
            await asyncio.sleep(0)  # a large batch must not hold up other commands
        record, writes = await self._run(command, entity_id, is_nested=depth > 0)
        if isinstance(record, Refusal):
            return record
        self._changed[entity_id] = record.entity
        self._changes.append(record)
        for asked in writes:
            for write in read_writes(asked, self._context.tenant):
                await self._apply_nested(write, entity_id, depth + 1)
        return None

    async def _apply_nested(self, write: EntityCommand, parent_id: str, depth: int) -> None:
        other_id = write.entity_id or self._attempt.new_id(len(self._changes))
        if other_id == parent_id:
            raise Refused(
                Code.WORKFLOW_FAILED, "a processor changes its own entity's data directly"
            )
        if depth > _MAX_NESTING or len(self._changes) >= _MAX_CHANGES:
            problem = f"processors' writes go over {_MAX_NESTING} levels or {_MAX_CHANGES} changes"
            raise Refused(Code.WORKFLOW_FAILED, problem)
        if other_id not in self._changed:
            name, _ = self._stream(other_id)
            snapshot = await self._attempt.around.log.snapshot([], [name])
            self._others[name] = snapshot.streams.get(name, _NO_STREAM)
        try:
            refusal = await self._apply(write, other_id, depth)
        except Refused as refused:
            refusal_error: Failure | None = refused.failure
        else:
            refusal_error = refusal.error if refusal else None
        if refusal_error:
            raise Refused.by(refusal_error.prefixed(f"the write to entity {other_id} failed: "))

    async def _run(self, command: EntityCommand, entity_id: str, *, is_nested: bool) -> run.Result:
        entity = self._entity(entity_id)
        if isinstance(command, NamedEvent):
            command = _meaning_of(command, await self._definitions(command.model))
        if isinstance(command, Create):
            if entity is not None:
                was = "was deleted, and its id stays taken" if entity.deleted else "exists already"
                raise Refused(Code.ENTITY_EXISTS, f"entity {entity_id} {was}")
            definitions = await self._definitions(command.model)
            result = await self._create(command, definitions, entity_id)
        else:
            entity = target_of(command, entity)
            definitions = await self._definitions(entity.model)
            if isinstance(command, Delete):
                result = run.Result(run.delete(self._context, entity, command.if_match))
            else:
                due = None if is_nested else self._attempt.timer
                result = await self._update(command, definitions, _without(due, entity))
        if isinstance(result.record, Change) and definitions.structure.unique_keys:
            await self._claims.move(definitions.structure, entity, result.record.entity)
        return result

    async def _create(
        self, command: Create, definitions: Definitions, entity_id: str
    ) -> run.Result:
        model, structure = command.model, definitions.structure
        if structure.schema is not None and not structure.locked:
            raise Refused(Code.MODEL_NOT_LOCKED, f"the model {model} is unlocked; lock it first")
        self._admit(model, definitions, command.data, may_extend=True)
        # Or an entity could appear in a model that has just been unlocked or deleted.
        stream = format.model_stream(self._context.tenant, model)
        self._writes.revisions.setdefault(stream, definitions.revision)
        return await self._attempt.drive(
            run.create(self._context, definitions, model, entity_id, command.data, command.state)
        )

    async def _update(
        self, command: Update | commands.Transition, definitions: Definitions, entity: Entity
    ) -> run.Result:
        data = entity.data
        if isinstance(command, Update):
            is_patch = isinstance(command, Patch)
            data = patched(entity.data, command.data) if is_patch else command.data
            # Only the patch is checked, as the rest may be a processor's, which is not.
            sent = patched(Raw(b"{}"), command.data) if is_patch else data
            self._admit(entity.model, definitions, sent, may_extend=not is_patch)
        transition, if_match = command.transition, command.if_match
        return await self._attempt.drive(
            run.update(self._context, definitions, entity, data, transition, if_match)
        )

    async def _definitions(self, model: ModelKey) -> Definitions:
        position = self._attempt.snapshot.models_position
        catalog, tenant = self._attempt.around.catalog, self._context.tenant
        return self._extended.get(model) or await catalog.get(tenant, model, position)

    def _admit(
        self, model: ModelKey, definitions: Definitions, data: Raw, *, may_extend: bool
    ) -> None:
        structure = definitions.structure
        if structure.schema is None or not structure.locked:
            return
        level = structure.change_level if may_extend else None
        admitting = schema.admit(structure.schema, document.loads(data), level)
        if admitting is not structure.schema:
            structure = replace(structure, schema=admitting)
            self._extended[model] = with_fields(definitions, structure=structure)

    def _accepting(self, command: EntityCommand | Batch, written: list[Entity]) -> Decision:
        writes, changes, versions = self._writes, self._changes, dict[str, int]()
        for change in _as_one_transaction(changes) if len(changes) > 1 else changes:
            entity = change.entity
            name, stream = self._stream(entity.id)
            versions[name] = versions.get(name, stream.version) + 1
            writes.records.append(format.stored(name, versions[name], change))
            armed = stream.entity.timers if stream.entity else ()
            writes.timers += [(entity, timer) for timer in entity.timers if timer not in armed]
        writes.records += self._claims.records()
        for model, definitions in self._extended.items():
            self._attempt.write_model(writes, model, definitions, extension=True)
        extended = [format.model_stream(self._context.tenant, model) for model in self._extended]
        return Decision(self._reply(command, written), writes, [*extended, *self._others])

    def _reply(self, command: EntityCommand | Batch, entities: list[Entity]) -> Reply:
        if isinstance(command, Batch):
            results = tuple(Written(e.id, e.state, e.version) for e in entities)
            return self._attempt.accepting(results=results)
        [entity] = entities
        return self._attempt.accepting(
            entity_id=entity.id,
            state=entity.state,
            version=entity.version,
            model=entity.model if entity.deleted else None,
        )

    def _refusing(self, place: str, error: Failure) -> Reply:
        return Reply.refusing(self._context.command_id, error.prefixed(place))

    def _entity(self, entity_id: str) -> Entity | None:
        return self._changed.get(entity_id) or self._stream(entity_id)[1].entity

    def _stream(self, entity_id: str) -> tuple[str, Stream]:
        name = format.entity_stream(self._context.tenant, entity_id)
        return name, self._others.get(name) or self._attempt.snapshot.streams.get(name, _NO_STREAM)


def target_of(command: commands.OnEntity, found: Entity | None) -> Entity:
    if found is None or found.deleted:
        raise Refused(Code.ENTITY_NOT_FOUND, f"entity {command.entity_id} not found")
    if command.model not in (None, found.model):
        problem = f"entity {found.id} is not of the model {command.model}"
        raise Refused(Code.ENTITY_NOT_FOUND, problem)
    return found


def _without(due: Timer | None, entity: Entity) -> Entity:
    if due is None:
        return entity
    if due not in entity.timers:
        raise Refused(Code.NOT_FOUND, "the timer was cancelled")
    return replace(entity, timers=tuple(timer for timer in entity.timers if timer != due))


def _meaning_of(
    event: NamedEvent, definitions: Definitions
) -> Create | Update | commands.Transition:
    has_data = event.data != NO_DATA
    if any(workflow.insert.name == event.name for workflow in definitions.workflows):
        data = event.data if has_data else Raw(b"{}")
        return Create(model=event.model, entity_id=event.entity_id, data=data)
    if event.entity_id is None:
        raise Refused(
            Code.BAD_REQUEST, f"{quote(event.name)} is no insert, so it needs an entityId"
        )
    model, entity_id, name = event.model, event.entity_id, event.name
    if has_data:
        return Update(model=model, entity_id=entity_id, transition=name, data=event.data)
    return commands.Transition(model=model, entity_id=entity_id, transition=name)


def _as_one_transaction(changes: list[Change]) -> list[Change]:
    """One time for all, so that a read at any instant sees all of a batch or none."""
    time = max(change.entity.updated for change in changes)
    born = {change.entity.id for change in changes if change.entity.version == 1}
    together = []
    for index, change in enumerate(changes, 1):
        entity = change.entity
        entity = replace(
            entity, updated=time, created=time if entity.id in born else entity.created
        )
        together.append(replace(change, entity=entity, remaining=len(changes) - index))
    return together
