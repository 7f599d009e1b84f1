"""The engine's end of the commands topic: commands in, replies and dead letters out."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRecord
from faststream.kafka import KafkaBroker
from msgspec.structs import replace

from waystate.background import Tasks, running, wait_at_most, warn_now_and_then
from waystate.bus import InFlight, Submit
from waystate.bus.kafka.dead_letters import DeadLetters
from waystate.bus.kafka.offsets import Offsets
from waystate.bus.kafka.outboxes import Done, Outboxes
from waystate.bus.kafka.polling import consumer_of, poll
from waystate.bus.kafka.sender import Message, NotSent, Sender
from waystate.bus.kafka.topics import CORRELATION_HEADER, Topics
from waystate.messages.commands import Command
from waystate.messages.mail import Mail, Replied
from waystate.messages.reading import read_command, return_address
from waystate.messages.replies import Reply
from waystate.telemetry import metrics, tracing
from waystate.workflow.errors import Code, Refused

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
        post: Callable[[str, Mail, Done], None],
    ) -> None:
        self._topics = topics
        self._submit = submit
        self._dead_letters = dead_letters
        self._replies = Outboxes[Message](replier.send)
        self._post = post
        self._offsets = Offsets()
        self._in_flight = InFlight()
        self._burials = Tasks()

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
                await wait_at_most(self._in_flight.emptied(), drain_s)
                await self._burials.stop()
                await self._replies.tasks.stop()
                await self._offsets.commit()

    async def _consume(self, consumer: AIOKafkaConsumer) -> None:
        while True:
            await self._in_flight.has_room.wait()
            for record in await poll(consumer):
                self._take(record)
            await asyncio.sleep(0)

    def _take(self, record: ConsumerRecord) -> None:
        size = len(record.value or b"")
        self._in_flight.take(size)
        finished = partial(self._finish, self._offsets.begin(record), size)
        try:
            command = self._command_of(record)
        except Refused as refused:
            address = return_address(record.value or b"")
            reply = Reply.refusing(address.id, refused.failure)
            self._burials.spawn(self._bury(record, reply, address.reply_to, finished))
            return
        delivery = f"{record.partition}:{record.offset}:{record.timestamp}"
        can_wait = not record.headers or TICKET_HEADER not in dict(record.headers)
        self._submit(command, delivery, can_wait).add_done_callback(
            partial(self._decided, record, command.reply_to, finished)
        )

    def _command_of(self, record: ConsumerRecord) -> Command:
        try:
            command = read_command(record.value or b"")
        except Refused:
            raise
        except Exception as error:
            logger.exception("reading a command failed")
            raise Refused(Code.BAD_REQUEST, f"the message cannot be read: {error!r}") from None
        if command.reply_to is not None:
            self._topics.check_reply_topic(command.reply_to)
        for name, value in record.headers:
            if name == tracing.HEADER and value:
                command = replace(command, traceparent=value[:512].decode(errors="replace"))
        return command

    def _decided(
        self,
        record: ConsumerRecord,
        reply_to: str | None,
        finished: Done,
        work: asyncio.Future[Reply],
    ) -> None:
        if work.cancelled():
            return
        reply = work.result()
        if reply.error and reply.error.code is Code.SERVER_ERROR:
            self._burials.spawn(self._bury(record, reply, reply_to, finished))
        else:
            self._reply(record, reply, reply_to, finished)

    async def _bury(
        self, record: ConsumerRecord, reply: Reply, reply_to: str | None, finished: Done
    ) -> None:
        assert reply.error is not None
        await self._dead_letters.add(record, reply.error)
        try:
            self._topics.check_reply_topic(reply_to or "")
        except Refused:
            reply_to = None
        self._reply(record, reply, reply_to, finished)

    def _reply(
        self, record: ConsumerRecord, reply: Reply, topic: str | None, finished: Done
    ) -> None:
        """One try for a topic: it is the sender's, and the receipt keeps the reply for a retry."""
        headers = dict(record.headers)
        if topic is not None:
            key = record.key if record.key and len(record.key) <= 1024 else None
            echo = headers.get(CORRELATION_HEADER)
            echoed = [(CORRELATION_HEADER, echo)] if echo is not None and len(echo) <= 1024 else []
            message = Message(key, msgspec.json.encode(reply), headers=echoed)
            self._replies.put(topic, message, len(message.value), finished)
        elif ticket := headers.get(TICKET_HEADER):
            address, _, number = ticket[:200].decode(errors="replace").partition("/")
            self._post(address, Replied(number, reply), finished)
        else:
            finished(None)

    def _finish(self, advance: Callable[[], None], size: int, failure: NotSent | None) -> None:
        if failure:
            warn_now_and_then("a reply was not sent: %s", failure)
        advance()
        self._in_flight.release(size)
