"""From a command, and the log as it stands, to the records and the reply. Nothing is written."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from eventsourcing.persistence import StoredEvent
from msgspec import Raw
from msgspec.structs import replace

from waystate.log import format
from waystate.log.catalog import Catalog
from waystate.log.event_log import Snapshot, Stream
from waystate.messages import commands
from waystate.messages.commands import Batch, Command, Create, Delete, EntityCommand, Update
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply, Written
from waystate.workflow import document, run
from waystate.workflow.calls import Answer, Call
from waystate.workflow.entity import Entity, Timer
from waystate.workflow.errors import Code, Failure, Refused
from waystate.workflow.exporting import export
from waystate.workflow.importing import read_import
from waystate.workflow.records import Change, Record, Refusal

Perform = Callable[[Call], Awaitable[Answer]]

_NO_STREAM = Stream()


@dataclass(slots=True)
class Decision:
    reply: Reply
    records: list[StoredEvent] = field(default_factory=list)
    timers: list[tuple[Entity, Timer]] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Decider:
    """For one try at one command."""

    catalog: Catalog
    perform: Perform
    context: run.Context
    snapshot: Snapshot
    timer: Timer | None = None  # the one that sent the command

    async def decide(self, command: Command) -> Decision:
        if isinstance(command, commands.ImportWorkflows):
            try:
                return await self._import(command)
            except Refused as refused:
                return Decision(Reply.refusing(command.id, refused.failure))
        return await self._change_entities(command)

    async def _import(self, command: commands.ImportWorkflows) -> Decision:
        incoming = read_import(command.data)
        context = self.context
        before = await self.catalog.find(context.tenant, command.model)
        record = format.ModelRecord(
            tenant=context.tenant,
            model=command.model,
            command_id=command.id,
            user=context.user,
            transaction_id=context.transaction_id,
            time=context.clock(),
            workflows=Raw(document.dumps([export(w) for w in incoming.over(before.workflows)])),
        )
        reply = Reply(
            command_id=command.id,
            ok=True,
            transaction_id=context.transaction_id,
            warnings=tuple(incoming.warnings),
        )
        stream = format.model_stream(context.tenant, command.model)
        return Decision(reply, [format.stored(stream, before.revision + 1, record)])

    async def _change_entities(self, command: EntityCommand | Batch) -> Decision:
        changed: dict[str, Entity] = {}  # a batch's later members see what its earlier ones did
        changes: list[Change] = []
        for index, member in enumerate(commands.members(command)):
            entity_id = member.entity_id or new_id()
            place = f"commands[{index}]: " if isinstance(command, Batch) else ""
            entity = changed.get(entity_id) or self._stream(entity_id)[1].entity
            try:
                record = await self._run(member, entity_id, entity)
            except Refused as refused:
                return Decision(self._refusing(place, refused.failure))
            if isinstance(record, Refusal):
                name, stream = self._stream(entity_id)
                record = replace(record, latest_change=stream.latest_change)
                stored = format.stored(name, stream.version + 1, record)
                return Decision(self._refusing(place, record.error), [stored])
            changed[entity_id] = record.entity
            changes.append(record)
        return self._accepting(command, changes)

    async def _run(self, command: EntityCommand, entity_id: str, entity: Entity | None) -> Record:
        context, position = self.context, self.snapshot.models_position
        if isinstance(command, Create):
            if entity is not None:
                was = "was deleted, and its id stays taken" if entity.deleted else "exists already"
                raise Refused(Code.ENTITY_EXISTS, f"entity {entity_id} {was}")
            definitions = await self.catalog.get(context.tenant, command.model, position)
            return await self._drive(
                run.create(context, definitions, command.model, entity_id, command.data)
            )
        if entity is None or entity.deleted:
            raise Refused(Code.ENTITY_NOT_FOUND, f"entity {entity_id} not found")
        if isinstance(command, Delete):
            return run.delete(context, entity, command.if_match)
        if self.timer is not None:
            if self.timer not in entity.timers:
                raise Refused(Code.NOT_FOUND, "the timer was cancelled")
            entity = replace(entity, timers=tuple(t for t in entity.timers if t != self.timer))
        definitions = await self.catalog.find(context.tenant, entity.model, position)
        data = command.data if isinstance(command, Update) else entity.data
        return await self._drive(
            run.update(context, definitions, entity, data, command.transition, command.if_match)
        )

    async def _drive(self, steps: run.Steps[Record]) -> Record:
        try:
            call = next(steps)
            while True:
                call = steps.send(await self.perform(call))
        except StopIteration as finished:
            record: Record = finished.value
            return record

    def _accepting(self, command: Command, changes: list[Change]) -> Decision:
        decision = Decision(self._reply(command, [change.entity for change in changes]))
        versions: dict[str, int] = {}
        for index, change in enumerate(changes, 1):
            entity = change.entity
            name, stream = self._stream(entity.id)
            versions[name] = versions.get(name, stream.version) + 1
            record = (
                replace(change, remaining=len(changes) - index) if index < len(changes) else change
            )
            decision.records.append(format.stored(name, versions[name], record))
            armed = stream.entity.timers if stream.entity else ()
            decision.timers += [(entity, timer) for timer in entity.timers if timer not in armed]
        return decision

    def _reply(self, command: Command, entities: list[Entity]) -> Reply:
        reply = Reply(command_id=command.id, ok=True, transaction_id=self.context.transaction_id)
        if isinstance(command, Batch):
            return replace(
                reply, results=tuple(Written(e.id, e.state, e.version) for e in entities)
            )
        [entity] = entities
        return replace(
            reply,
            entity_id=entity.id,
            state=entity.state,
            version=entity.version,
            model=entity.model if entity.deleted else None,
        )

    def _refusing(self, place: str, error: Failure) -> Reply:
        return Reply.refusing(
            self.context.command_id, Failure.of(error.code, place + error.message)
        )

    def _stream(self, entity_id: str) -> tuple[str, Stream]:
        name = format.entity_stream(self.context.tenant, entity_id)
        return name, self.snapshot.streams.get(name, _NO_STREAM)
