"""A change as subscribers see it: a CloudEvent in structured JSON."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import msgspec
from msgspec import Struct

from waystate.messages.envelope import identity
from waystate.workflow import times
from waystate.workflow.entity import ModelKey
from waystate.workflow.records import Outcome

_encode = msgspec.json.Encoder().encode


class EventFilter(Struct, frozen=True, kw_only=True, omit_defaults=True, rename="camel"):
    """An event passes if it has all that is given. `state` is where it leaves the entity."""

    model: str | None = None
    model_version: int | None = None
    state: str | None = None
    transition: str | None = None
    effect: str | None = None

    def as_query(self) -> dict[str, Any]:
        return dict(msgspec.to_builtins(self))

    def passes(self, change: Outcome) -> bool:
        entity = change.entity
        names = [move.name for move in change.moves]
        return self._passes(
            entity.model, None if entity.deleted else entity.state, names, change.effects
        )

    def passes_event(self, data: Mapping[str, Any]) -> bool:
        names = [move["name"] for move in data["transitions"]]
        return self._passes(ModelKey(**data["model"]), data["to"], names, data["effects"])

    def _passes(
        self, model: ModelKey, state: str | None, transitions: Sequence[str], effects: Sequence[str]
    ) -> bool:
        return (
            self.model in (None, model.name)
            and self.model_version in (None, model.version)
            and self.state in (None, state)
            and self.transition in (None, *transitions)
            and self.effect in (None, *effects)
        )


def event_of(change: Outcome) -> bytes:
    """Made from the record alone, so an event that is published again is the same event."""
    entity = change.entity
    return _encode(
        {
            "specversion": "1.0",
            "id": f"{entity.id}:{entity.version}",
            "source": f"/waystate/{quote(entity.tenant, safe='')}",
            "type": f"waystate.entity.{change.kind}",
            "subject": entity.id,
            "time": times.to_text(entity.updated),
            "datacontenttype": "application/json",
            "data": {
                "tenant": entity.tenant,
                "model": entity.model,
                "entityId": entity.id,
                "version": entity.version,
                "transactionId": entity.transaction_id,
                "commandId": change.command_id,
                "from": change.source,
                "to": None if entity.deleted else entity.state,
                "transitions": change.moves,
                "effects": change.effects,
                **identity(entity),
                "entity": entity.data,
            },
        }
    )
