"""What an engine could not take: kept on a topic, and in the list of failed work."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import msgspec
from aiokafka import ConsumerRecord
from msgspec.structs import replace

from waystate.bus.kafka.sender import Message, NotSent, Sender
from waystate.log import failed_work
from waystate.log.database import Statement, Unavailable
from waystate.log.failed_work import FailedWork, Kind
from waystate.messages.dead_letters import DeadLetter
from waystate.messages.ids import DEFAULT_TENANT
from waystate.messages.reading import tenant_of
from waystate.workflow import times
from waystate.workflow.derived_ids import hashed_id
from waystate.workflow.errors import Failure

# Escaped, this much still fits in a message under Kafka's default limit.
_ON_THE_TOPIC_BYTES = 128 * 1024

ListDeadLetter = Callable[[Statement], Awaitable[None]]

logger = logging.getLogger("waystate")


@dataclass(frozen=True, slots=True)
class DeadLetters:
    sender: Sender
    topic: str
    list_it: ListDeadLetter

    async def add(self, record: ConsumerRecord, failure: Failure) -> None:
        place = f"{record.topic}[{record.partition}] at {record.offset}"
        logger.warning("dead letter from %s: %r", place, failure.message)
        tenant = tenant_of(record.value or b"")
        work = FailedWork(
            id=hashed_id(place, record.timestamp),
            tenant=tenant or DEFAULT_TENANT,
            kind=Kind.DEAD_LETTER,
            time=times.now(),
            error=failure,
            place=place,
        )
        letter = Message(None, msgspec.json.encode(_letter(record, failure)))
        while True:
            try:
                # A message that could be any tenant's is not shown to the default one.
                await self.list_it(failed_work.listed(work, record.value if tenant else b""))
                return await self.sender.send(self.topic, [letter])
            except (NotSent, Unavailable) as error:
                logger.warning("the dead letter from %s waits: %s", place, error)
                await asyncio.sleep(1)


def _letter(record: ConsumerRecord, failure: Failure) -> DeadLetter:
    value = record.value or b""
    letter = DeadLetter(
        code=failure.code,
        reason=failure.message,
        time=times.to_text(times.now()),
        topic=record.topic,
        partition=record.partition,
        offset=record.offset,
        key=None if record.key is None else record.key[:1024].decode(errors="replace"),
        truncated=len(value) > _ON_THE_TOPIC_BYTES,
    )
    try:
        return replace(letter, value=value[:_ON_THE_TOPIC_BYTES].decode())
    except UnicodeDecodeError:
        return replace(letter, value_base64=value[:_ON_THE_TOPIC_BYTES])
