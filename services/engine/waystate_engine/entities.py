"""Decides a command on entities: from the log as it stands, to the records and the reply."""

import asyncio
from dataclasses import replace as with_fields

from msgspec import Raw
from msgspec.structs import replace

from waystate.log import format
from waystate.log.event_log import Stream, Writes
from waystate.messages import commands
from waystate.messages.commands import Batch, Create, Delete, EntityCommand, Patch, Update
from waystate.messages.replies import Reply, Written
from waystate.workflow import document, run, schema
from waystate.workflow.definition import Definitions
from waystate.workflow.entity import Entity, ModelKey
from waystate.workflow.errors import Code, Failure, Refused
from waystate.workflow.patching import patched
from waystate.workflow.records import Change, Record, Refusal
from waystate_engine.attempt import Attempt, Decision
from waystate_engine.claims import Claims

_NO_STREAM = Stream()


class EntityDecider:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._context = attempt.context
        self._writes = Writes()
        self._claims = Claims(attempt.around.log)
        # A batch's later members see what its earlier ones did.
        self._changed: dict[str, Entity] = {}
        self._extended: dict[ModelKey, Definitions] = {}

    async def decide(self, command: EntityCommand | Batch) -> Decision:
        changes: list[Change] = []
        for index, member in enumerate(commands.members(command)):
            entity_id = member.entity_id or self._attempt.new_id(index)
            place = f"commands[{index}]: " if isinstance(command, Batch) else ""
            entity = self._changed.get(entity_id) or self._stream(entity_id)[1].entity
            try:
                record = await self._record(member, entity_id, entity)
            except Refused as refused:
                if entity is None or entity.deleted or refused.failure.code is Code.NOT_FOUND:
                    return Decision(self._refusing(place, refused.failure))
                record = run.abort(self._context, entity, refused.failure)
            if isinstance(record, Refusal):
                name, stream = self._stream(entity_id)
                record = replace(record, latest_change=stream.latest_change)
                stored = format.stored(name, stream.version + 1, record)
                return Decision(self._refusing(place, record.error), Writes([stored]))
            self._changed[entity_id] = record.entity
            changes.append(record)
            if index % 100 == 99:
                await asyncio.sleep(0)  # a large batch must not hold up other commands
        return self._accepting(command, changes)

    async def _record(
        self, command: EntityCommand, entity_id: str, entity: Entity | None
    ) -> Record:
        if isinstance(command, Create):
            if entity is not None:
                was = "was deleted, and its id stays taken" if entity.deleted else "exists already"
                raise Refused(Code.ENTITY_EXISTS, f"entity {entity_id} {was}")
            definitions = await self._definitions(command.model)
            record = await self._create(command, definitions, entity_id)
        elif entity is None or entity.deleted:
            raise Refused(Code.ENTITY_NOT_FOUND, f"entity {entity_id} not found")
        else:
            definitions = await self._definitions(entity.model)
            if isinstance(command, Delete):
                record = run.delete(self._context, entity, command.if_match)
            else:
                record = await self._update(command, definitions, entity)
        if isinstance(record, Change) and definitions.structure.unique_keys:
            await self._claims.move(definitions.structure, entity, record.entity)
        return record

    async def _create(self, command: Create, definitions: Definitions, entity_id: str) -> Record:
        model, structure = command.model, definitions.structure
        if structure.schema is not None and not structure.locked:
            raise Refused(Code.MODEL_NOT_LOCKED, f"the model {model} is unlocked; lock it first")
        self._admit(model, definitions, command.data, may_extend=True)
        # Or an entity could appear in a model that has just been unlocked or deleted.
        stream = format.model_stream(self._context.tenant, model)
        self._writes.revisions.setdefault(stream, definitions.revision)
        return await self._drive(
            run.create(self._context, definitions, model, entity_id, command.data)
        )

    async def _update(
        self, command: Update | commands.Transition, definitions: Definitions, entity: Entity
    ) -> Record:
        if (timer := self._attempt.timer) is not None:
            if timer not in entity.timers:
                raise Refused(Code.NOT_FOUND, "the timer was cancelled")
            entity = replace(entity, timers=tuple(t for t in entity.timers if t != timer))
        data = entity.data
        if isinstance(command, Update):
            is_patch = isinstance(command, Patch)
            data = patched(entity.data, command.data) if is_patch else command.data
            # Only the patch is checked, as the rest may be a processor's, which is not.
            sent = patched(Raw(b"{}"), command.data) if is_patch else data
            self._admit(entity.model, definitions, sent, may_extend=not is_patch)
        transition, if_match = command.transition, command.if_match
        return await self._drive(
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

    async def _drive(self, steps: run.Steps[Record]) -> Record:
        try:
            call = next(steps)
            while True:
                call = steps.send(await self._attempt.perform(call))
        except StopIteration as finished:
            record: Record = finished.value
            return record

    def _accepting(self, command: EntityCommand | Batch, changes: list[Change]) -> Decision:
        writes, versions = self._writes, dict[str, int]()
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
        return Decision(self._reply(command, changes), writes, bool(self._extended))

    def _reply(self, command: EntityCommand | Batch, changes: list[Change]) -> Reply:
        entities = [change.entity for change in changes]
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
        failure = Failure.of(error.code, place + error.message)
        return Reply.refusing(self._context.command_id, failure)

    def _stream(self, entity_id: str) -> tuple[str, Stream]:
        name = format.entity_stream(self._context.tenant, entity_id)
        return name, self._attempt.snapshot.streams.get(name, _NO_STREAM)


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
