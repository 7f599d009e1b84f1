"""The engine's end of the commands topic: commands in, replies and dead letters out."""

import asyncio
import base64
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRecord
from faststream.kafka import KafkaBroker

from waystate.background import Tasks, running
from waystate.bus import InFlight, Submit
from waystate.bus.kafka.offsets import Offsets
from waystate.bus.kafka.polling import consumer_of, poll
from waystate.bus.kafka.sender import Message, NotSent, Sender
from waystate.bus.kafka.topics import CORRELATION_HEADER, Topics
from waystate.messages.mail import Mail, Replied
from waystate.messages.reading import read_command, return_address
from waystate.messages.replies import Reply
from waystate.workflow import times
from waystate.workflow.errors import Code, Failure, Refused

# A gateway's own return address: its mailbox, a slash, and its ticket for the request.
TICKET_HEADER = "waystate-ticket"

# Escaped, this much still fits in a message under Kafka's default limit.
_DEAD_LETTER_BYTES = 128 * 1024

logger = logging.getLogger("waystate")


class Intake:
    def __init__(
        self,
        topics: Topics,
        submit: Submit,
        sender: Sender,
        replier: Sender,
        post: Callable[[str, Mail], None],
    ) -> None:
        self._topics = topics
        self._submit = submit
        self._sender = sender
        self._replier = replier
        self._post = post
        self._offsets = Offsets()
        self._in_flight = InFlight()
        self._tasks = Tasks()

    @asynccontextmanager
    async def consuming(self, broker: KafkaBroker) -> AsyncIterator[None]:
        async with consumer_of(
            broker,
            self._topics.commands,
            group_id=self._topics.engines,
            listener=self._offsets,
            auto_offset_reset="earliest",
            session_timeout_ms=6000,
            heartbeat_interval_ms=1000,
            # A full engine stops polling. Only missing heartbeats should cost it its partitions.
            max_poll_interval_ms=2**31 - 1,
        ) as consumer:
            self._offsets.consumer = consumer
            try:
                async with running(self._consume(consumer), self._offsets.keep_committing()):
                    yield
            finally:
                await self._tasks.stop(grace_s=5)
                await self._offsets.commit()

    async def _consume(self, consumer: AIOKafkaConsumer) -> None:
        while True:
            await self._in_flight.has_room.wait()
            for record in await poll(consumer):
                # Tasks start in the order of their creation, which keeps the partition's order.
                self._tasks.spawn(self._handle(record, self._offsets.begin(record)))
                self._in_flight.take(len(record.value or b""))
            await asyncio.sleep(0)

    async def _handle(self, record: ConsumerRecord, finished: Callable[[], None]) -> None:
        reply, reply_to = await self._execute(record)
        if reply.error and reply.error.code is Code.SERVER_ERROR:
            await self._dead_letter(record, reply.error)
        for name, ticket in record.headers:
            if name == TICKET_HEADER and ticket:
                address, _, number = ticket[:200].decode(errors="replace").partition("/")
                self._post(address, Replied(number, reply))
        if reply_to is not None:
            await self._reply(reply_to, record, reply)
        finished()
        self._in_flight.release(len(record.value or b""))

    async def _execute(self, record: ConsumerRecord) -> tuple[Reply, str | None]:
        try:
            command = read_command(record.value or b"")
            if command.reply_to is not None:
                self._topics.check_reply_topic(command.reply_to)
        except Refused as refused:
            failure = refused.failure
        except Exception as error:
            logger.exception("reading a command failed")
            failure = Failure.of(Code.BAD_REQUEST, f"the message cannot be read: {error!r}")
        else:
            delivery = f"{record.partition}:{record.offset}:{record.timestamp}"
            return await self._submit(command, delivery), command.reply_to
        await self._dead_letter(record, failure)
        address = return_address(record.value or b"")
        return Reply.refusing(address.id, failure), address.reply_to

    async def _reply(self, topic: str, record: ConsumerRecord, reply: Reply) -> None:
        """One try: a reply topic is the sender's, and the receipt keeps the reply for a retry."""
        key = record.key if record.key and len(record.key) <= 1024 else None
        echoed = [
            (n, v) for n, v in record.headers if n == CORRELATION_HEADER and len(v or "") <= 1024
        ]
        message = Message(key, msgspec.json.encode(reply), headers=echoed[:1])
        try:
            self._topics.check_reply_topic(topic)
            await self._replier.send(topic, [message])
        except (NotSent, Refused) as error:
            logger.warning("the reply to %r was not sent: %s", reply.command_id, error)

    async def _dead_letter(self, record: ConsumerRecord, failure: Failure) -> None:
        place = f"{record.topic}[{record.partition}] at {record.offset}"
        logger.warning("dead letter from %s: %r", place, failure.message)
        letter = msgspec.json.encode(_letter(record, failure))
        while True:
            try:
                return await self._sender.send(self._topics.dead_letters, [Message(None, letter)])
            except NotSent as error:
                logger.warning("the dead letter from %s waits: %s", place, error)
                await asyncio.sleep(1)


def _letter(record: ConsumerRecord, failure: Failure) -> dict[str, Any]:
    value = record.value or b""
    letter = {
        "code": failure.code,
        "reason": failure.message,
        "time": times.to_text(times.now()),
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "key": record.key and record.key[:1024].decode(errors="replace"),
        "truncated": len(value) > _DEAD_LETTER_BYTES,
    }
    try:
        return letter | {"value": value[:_DEAD_LETTER_BYTES].decode()}
    except UnicodeDecodeError:
        return letter | {"valueBase64": base64.b64encode(value[:_DEAD_LETTER_BYTES]).decode()}
