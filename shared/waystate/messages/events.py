"""A change as subscribers see it: a CloudEvent in structured JSON."""

from urllib.parse import quote

import msgspec

from waystate.workflow import times
from waystate.workflow.records import Outcome

_encode = msgspec.json.Encoder().encode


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
                "effects": (),
                "entity": entity.data,
            },
        }
    )
