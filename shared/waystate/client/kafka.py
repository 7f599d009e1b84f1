"""The client's way straight on Kafka. It uses only the public topics and messages."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from waystate.background import running
from waystate.bus.kafka.polling import poll
from waystate.bus.kafka.sender import Message, NotSent, Sender, TooLarge
from waystate.bus.kafka.topics import CORRELATION_HEADER, Topics
from waystate.client.errors import Unavailable, WaystateError, error_of
from waystate.client.values import Json
from waystate.messages.events import EventFilter
from waystate.messages.ids import new_id
from waystate.workflow import document
from waystate.workflow.errors import Code, Violation

_REPLY_WITHIN_S = 15


class Kafka:
    def __init__(
        self, access: Mapping[str, Any], prefix: str, tenant: str, user: str, roles: Sequence[str]
    ) -> None:
        self._access = access
        self._topics = Topics.under(prefix)
        self._tenant = tenant
        self._caller = {
            "tenant": tenant,
            "user": user,
            "roles": roles,
            "replyTo": self._topics.replies,
        }
        self._sender = Sender(access)
        self._awaited: dict[str, asyncio.Future[Json]] = {}
        self._stack = AsyncExitStack()
        self._starting = asyncio.Lock()
        self._is_listening = False

    async def execute(self, command: Json) -> Json:
        await self._listen()
        # All clients share the replies topic, and two of them may use one command id.
        ticket = new_id()
        business_key = command.get("entityKey") or command.get("key")
        key = ((command.get("entityId") or "").lower() or business_key or command["id"]).encode()
        value = document.dumps_exactly(command | self._caller)
        message = Message(key, value, headers=((CORRELATION_HEADER, ticket.encode()),))
        awaited = self._awaited[ticket] = asyncio.get_running_loop().create_future()
        try:
            await self._sender.send(self._topics.commands, [message])
            async with asyncio.timeout(_REPLY_WITHIN_S):
                reply: Json = await awaited
        except TooLarge as error:
            raise WaystateError(str(error), Code.PAYLOAD_TOO_LARGE) from None
        except (NotSent, TimeoutError) as error:
            raise Unavailable(str(error) or "no engine answered", Code.UNAVAILABLE) from None
        finally:
            del self._awaited[ticket]
        if said := reply.get("error"):
            violations = [Violation(**one) for one in said.get("violations", ())]
            raise error_of(said["code"], said["message"], said["retryable"], violations)
        return reply

    async def events(
        self, wanted: EventFilter, after: str | None
    ) -> AsyncGenerator[tuple[str, Json | None], None]:
        """A position is the next offset of each partition. The first has no event."""
        async with self._reading(self._topics.events, after) as (consumer, offsets):
            yield _position(offsets), None
            async for record in consumer:
                offsets[record.partition] = record.offset + 1
                event = document.loads(record.value)
                if event["data"]["tenant"] == self._tenant and wanted.passes_event(event["data"]):
                    yield _position(offsets), event

    async def close(self) -> None:
        await self._stack.aclose()
        await self._sender.close()

    async def _listen(self) -> None:
        async with self._starting:
            if not self._is_listening:
                reading = self._reading(self._topics.replies, None)
                consumer, _ = await self._stack.enter_async_context(reading)
                await self._stack.enter_async_context(running(self._receive(consumer)))
                self._is_listening = True

    async def _receive(self, consumer: AIOKafkaConsumer) -> None:
        while True:
            for record in await poll(consumer):
                ticket = (dict(record.headers).get(CORRELATION_HEADER) or b"").decode(
                    errors="replace"
                )
                if (awaited := self._awaited.get(ticket)) and not awaited.done():
                    awaited.set_result(document.loads(record.value))

    @asynccontextmanager
    async def _reading(
        self, topic: str, after: str | None
    ) -> AsyncIterator[tuple[AIOKafkaConsumer, dict[int, int]]]:
        given = None if after is None else _offsets(after)
        consumer = AIOKafkaConsumer(
            **self._access,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
        )
        try:
            await consumer.start()
            if topic not in await consumer.topics():
                raise Unavailable(
                    f"Kafka has no topic {topic}; has Waystate run there?", Code.UNAVAILABLE
                )
            numbers = await _partitions_of(consumer, topic)
            consumer.assign(partitions := [TopicPartition(topic, number) for number in numbers])
            ends = await consumer.end_offsets(partitions)
            offsets = {
                p.partition: ends[p] if given is None else given.get(p.partition, 0)
                for p in partitions
            }
            for partition in partitions:
                consumer.seek(partition, offsets[partition.partition])
            yield consumer, offsets
        except KafkaError as error:
            raise Unavailable(
                f"cannot read {topic} at {','.join(self._access['bootstrap_servers'])}: {error!r}",
                Code.UNAVAILABLE,
            ) from None
        finally:
            await consumer.stop()


async def _partitions_of(consumer: AIOKafkaConsumer, topic: str) -> list[int]:
    await consumer._client.add_topic(topic)  # it knows only of topics that it has asked about
    return sorted(consumer.partitions_for_topic(topic) or ())


def _position(offsets: dict[int, int]) -> str:
    return ",".join(f"{partition}:{offset}" for partition, offset in offsets.items())


def _offsets(position: str) -> dict[int, int]:
    try:
        pairs = [] if position == "0" else [pair.split(":") for pair in position.split(",")]
        return {int(partition): int(offset) for partition, offset in pairs}
    except ValueError:
        raise WaystateError(
            f"{position!r} is not a position that a subscription on Kafka gave"
        ) from None
