"""The engine's end of the commands topic: commands in, replies and dead letters out."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRecord
from faststream.kafka import KafkaBroker
from msgspec.structs import replace

from waystate.background import Tasks, running
from waystate.bus import InFlight, Submit
from waystate.bus.kafka.dead_letters import DeadLetters
from waystate.bus.kafka.offsets import Offsets
from waystate.bus.kafka.polling import consumer_of, poll
from waystate.bus.kafka.sender import Message, NotSent, Sender
from waystate.bus.kafka.topics import CORRELATION_HEADER, Topics
from waystate.messages.mail import Mail, Replied
from waystate.messages.reading import read_command, return_address
from waystate.messages.replies import Reply
from waystate.telemetry import metrics, tracing
from waystate.workflow.errors import Code, Failure, Refused

# A gateway's own return address: its mailbox, a slash, and its ticket for the request.
TICKET_HEADER = "waystate-ticket"

logger = logging.getLogger("waystate")


class Intake:
    def __init__(
        self,
        topics: Topics,
        submit: Submit,
        dead_letters: DeadLetters,
        replier: Sender,
        post: Callable[[str, Mail], None],
    ) -> None:
        self._topics = topics
        self._submit = submit
        self._dead_letters = dead_letters
        self._replier = replier
        self._post = post
        self._offsets = Offsets()
        self._in_flight = InFlight()
        self._tasks = Tasks()

    @asynccontextmanager
    async def consuming(self, broker: KafkaBroker, drain_s: float) -> AsyncIterator[None]:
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
            metrics.commands_lag.set_function(self._offsets.lag)
            try:
                async with running(self._consume(consumer), self._offsets.keep_committing()):
                    yield
            finally:
                await self._tasks.stop(grace_s=drain_s)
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
            await self._dead_letters.add(record, reply.error)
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
            headers = dict(record.headers)
            if traceparent := headers.get(tracing.HEADER):
                command = replace(command, traceparent=traceparent[:512].decode(errors="replace"))
            reply = await self._submit(command, delivery, TICKET_HEADER not in headers)
            return reply, command.reply_to
        await self._dead_letters.add(record, failure)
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
