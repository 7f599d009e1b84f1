"""The bus of one process in a cluster.

Mail for a process goes to one partition of the mail topic, keyed by its address. Each process reads
that partition and the rosters from their ends, outside any consumer group.
"""

import asyncio
import logging
import random
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import partial
from itertools import count, groupby
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError
from faststream.kafka import KafkaBroker, TopicPartition
from faststream.kafka.security import parse_security

from waystate.background import running, warn_now_and_then
from waystate.bus import Mailbox, Submit
from waystate.bus.kafka.dead_letters import DeadLetters, ListDeadLetter
from waystate.bus.kafka.intake import TICKET_HEADER, Intake
from waystate.bus.kafka.outboxes import Done, Outboxes
from waystate.bus.kafka.polling import consumer_of, poll
from waystate.bus.kafka.security import security_of
from waystate.bus.kafka.sender import BATCH_BYTES, Message, NotSent, Sender, TooLarge
from waystate.bus.kafka.settings import KafkaSettings
from waystate.bus.kafka.topics import (
    MAIL_PARTITIONS,
    MAX_MESSAGE_BYTES,
    Topics,
    create_missing,
    partitions_of,
)
from waystate.log.database import Unavailable
from waystate.messages import commands
from waystate.messages.ids import new_id
from waystate.messages.mail import Mail, Replied, Roster
from waystate.messages.replies import Reply
from waystate.workflow.errors import CannotStart, Code, Refused, quote

_CONNECT_TIMEOUT_S = 10
_MAIL_WITHIN_S = 30  # outlasts the restart of a broker
_EVERYONE = "/"  # no address holds a slash
_CLOUD_EVENT = (("content-type", b"application/cloudevents+json"),)

logger = logging.getLogger("waystate")
_encode = msgspec.json.Encoder().encode
_mail = msgspec.json.Decoder(list[Mail])


class KafkaBus(Mailbox):
    def __init__(
        self,
        broker: KafkaBroker,
        admin: AIOKafkaAdminClient,
        access: Mapping[str, Any],
        topics: Topics,
        partitions: int,
        list_dead_letter: ListDeadLetter,
    ) -> None:
        super().__init__()
        self.topics = topics
        self._broker = broker
        self._admin = admin
        self._list_dead_letter = list_dead_letter
        self._partitions = min(partitions, MAIL_PARTITIONS)  # older processes know of no more
        self._partition = random.randrange(self._partitions)
        self.address = f"{self._partition}:{new_id()}"
        self._sender = Sender(access)
        self._postman = Sender(access, best_effort=True)
        # Apart from the others, so that a reply topic that is missing or refused harms nobody.
        self._replier = Sender(access, best_effort=True)
        self._tickets = count()
        self._awaited: dict[str, asyncio.Future[Reply]] = {}
        self._commands = Outboxes[Message](self._sender.send)
        self._mail = Outboxes[bytes](self._send_mail)
        self.on(Replied, self._replied)

    def send(self, command: commands.Command) -> asyncio.Future[Reply]:
        ticket, text = str(next(self._tickets)), commands.encode(command)
        header = (TICKET_HEADER, f"{self.address}/{ticket}".encode())
        message = Message(commands.routing_key(command).encode(), text, headers=(header,))
        reply = self._awaited[ticket] = asyncio.get_running_loop().create_future()
        reply.add_done_callback(partial(self._awaited.pop, ticket))
        self._commands.put(
            self.topics.commands, message, len(text), partial(_sent, command.id, reply)
        )
        return reply

    def delivering_to(self, submit: Submit, drain_s: float) -> AbstractAsyncContextManager[None]:
        letters = DeadLetters(self._sender, self.topics.dead_letters, self._list_dead_letter)
        intake = Intake(self.topics, submit, letters, self._replier, self.post)
        return intake.consuming(self._broker, drain_s)

    async def check(self) -> None:
        try:
            async with asyncio.timeout(2):
                await self._admin.describe_cluster()
        except (KafkaError, TimeoutError):
            raise Refused(Code.UNAVAILABLE, "Kafka is unavailable") from None

    async def publish_events(self, events: Sequence[tuple[str, bytes]]) -> None:
        messages = (Message(key.encode(), event, headers=_CLOUD_EVENT) for key, event in events)
        try:
            for large, some in groupby(messages, lambda message: len(message.value) > BATCH_BYTES):
                if large:
                    for message in some:
                        await self._publish_large_event(message)
                else:
                    await self._sender.send(self.topics.events, some)
        except NotSent as error:
            raise Unavailable(str(error)) from error

    def post(self, address: str, mail: Mail, done: Done | None = None) -> None:
        text = _encode(mail)
        self._mail.put(address, text, len(text), done)

    def announce(self, roster: Roster) -> None:
        self.post(_EVERYONE, roster)

    @asynccontextmanager
    async def receiving(self) -> AsyncIterator[None]:
        partitions = [
            TopicPartition(self.topics.mail, self._partition),
            TopicPartition(self.topics.rosters, 0),
        ]
        async with AsyncExitStack() as stack:
            for sender in (self._sender, self._postman, self._replier):
                stack.push_async_callback(sender.close)
            stack.push_async_callback(self._mail.tasks.stop, grace_s=2)
            stack.push_async_callback(self._commands.tasks.stop)
            consumer = await stack.enter_async_context(
                consumer_of(self._broker, partitions=partitions, auto_offset_reset="latest")
            )
            for partition in consumer.assignment():
                await consumer.position(partition)  # mail from here on is not missed
            await stack.enter_async_context(running(self._receive(consumer)))
            yield

    async def _receive(self, consumer: AIOKafkaConsumer) -> None:
        mine = (None, self.address.encode())
        while True:
            for record in await poll(consumer):
                if record.key in mine:
                    try:
                        for mail in _mail.decode(record.value):
                            self.deliver(mail)
                    except Exception:
                        logger.exception("a message on %s was passed over", record.topic)

    async def _publish_large_event(self, message: Message) -> None:
        """Alone, so that no later event overtakes one that the topic's limit holds back."""
        while True:
            try:
                return await self._sender.send(self.topics.events, [message])
            except TooLarge as error:
                logger.error("events wait: %s; raise it to %d", error, MAX_MESSAGE_BYTES)
                await asyncio.sleep(5)

    async def _send_mail(self, address: str, texts: list[bytes]) -> None:
        """All in one message. A roster is not tried again, as the next one is better."""
        bundle, partition = b"[%b]" % b",".join(texts), address.partition(":")[0]
        if address == _EVERYONE:
            return await self._postman.send(self.topics.rosters, [Message(None, bundle, 0)])
        give_up_at = time.monotonic() + _MAIL_WITHIN_S
        while partition in map(str, range(self._partitions)):
            try:
                message = Message(address.encode(), bundle, int(partition))
                return await self._postman.send(self.topics.mail, [message])
            except NotSent as error:
                warn_now_and_then("mail was not sent: %s", error)
                if isinstance(error, TooLarge) or time.monotonic() > give_up_at:
                    raise
            await asyncio.sleep(0.5)

    def _replied(self, mail: Replied) -> None:
        if (reply := self._awaited.get(mail.ticket)) and not reply.done():
            reply.set_result(mail.reply)


def _sent(command_id: str, reply: asyncio.Future[Reply], failure: NotSent | None) -> None:
    if failure is None or reply.done():
        return None
    if isinstance(failure, TooLarge):
        return reply.set_exception(Refused(Code.PAYLOAD_TOO_LARGE, str(failure)))
    warn_now_and_then("a command was not sent: %s", failure)
    problem = "Kafka did not confirm the command, which may still take effect"
    reply.set_exception(
        Refused(Code.UNAVAILABLE, f"{problem}; send it again under the id {quote(command_id)}")
    )


@asynccontextmanager
async def open_kafka(
    settings: KafkaSettings, list_dead_letter: ListDeadLetter
) -> AsyncIterator[KafkaBus]:
    topics, servers, security = (
        Topics.under(settings.prefix),
        settings.servers,
        security_of(settings),
    )
    access = {"bootstrap_servers": servers.split(","), **parse_security(security)}
    async with AsyncExitStack() as stack:
        admin = AIOKafkaAdminClient(client_id="waystate", **access)
        stack.push_async_callback(admin.close)
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await admin.start()
        except (KafkaError, TimeoutError, ValueError, OverflowError) as error:
            cause = f": {error}; check its SASL and TLS settings" if security else ""
            raise CannotStart(f"cannot reach Kafka at {servers}{cause}") from None
        # Producing is the senders' job, as FastStream cannot replace a producer that has wedged.
        broker = KafkaBroker(
            servers.split(","),
            client_id="waystate",
            security=security,
            metadata_max_age_ms=3000,  # or commands on a new partition would wait five minutes
            consumer_only=True,
            logger=None,
        )
        await stack.enter_async_context(broker)
        try:
            async with asyncio.timeout(30):
                await create_missing(
                    admin, topics, settings.partitions, settings.replication_factor
                )
                partitions = await partitions_of(admin, topics.mail)
                bus = KafkaBus(broker, admin, access, topics, partitions, list_dead_letter)
                await stack.enter_async_context(bus.receiving())
        except (KafkaError, TimeoutError) as error:
            raise CannotStart(f"cannot set up the topics at {servers}: {error!r}") from None
        yield bus
