"""Answers an inspect, for a client that has only Kafka or that wants conditions evaluated."""

from msgspec import Raw

from waystate.log import format
from waystate.messages.commands import Inspect
from waystate.messages.envelope import envelope
from waystate.messages.replies import Offered, Reply
from waystate.workflow import document, run
from waystate_engine.attempt import Attempt, Decision
from waystate_engine.entities import target_of


async def decide(attempt: Attempt, command: Inspect) -> Decision:
    stream = attempt.snapshot.streams.get(format.entity_stream(command.tenant, command.entity_id))
    entity = target_of(command, stream.entity if stream else None)
    if not command.transitions:
        whole = Raw(document.dumps(envelope(entity, with_model=True)))
        return Decision(Reply(command_id=command.id, ok=True, entity=whole))
    position = attempt.snapshot.models_position
    definitions = await attempt.around.catalog.get(command.tenant, entity.model, position)
    found = await attempt.drive(run.available(attempt.context, definitions, entity))
    offered = tuple(Offered(one.name, one.next, one.priority) for one in found)
    return Decision(Reply(command_id=command.id, ok=True, state=entity.state, transitions=offered))
