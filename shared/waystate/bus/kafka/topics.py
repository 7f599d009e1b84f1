"""The topics of one installation, and their creation."""

import asyncio
import logging
import re
from contextlib import suppress
from dataclasses import dataclass

from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import InvalidPartitionsError, TopicAlreadyExistsError, for_code

from waystate.workflow.errors import CannotStart, Code, Refused, quote

# An entity of 10 MiB and its envelope.
MAX_MESSAGE_BYTES = 12 * 1024 * 1024

CORRELATION_HEADER = "correlation_id"  # a command's comes back on its reply

DEFAULT_PARTITIONS = MAIL_PARTITIONS = 8
_TOPIC_NAME = re.compile(r"(?!__|\.\.?$)[A-Za-z0-9._-]{1,249}")
_KEPT = {"retention.ms": "-1"}
_FLEETING = {"retention.ms": "600000", "segment.ms": "600000"}

logger = logging.getLogger("waystate")


@dataclass(frozen=True, slots=True)
class Topics:
    commands: str
    events: str
    dead_letters: str
    replies: str  # for clients that have no topic of their own
    mail: str
    rosters: str
    engines: str  # the consumer group

    @staticmethod
    def under(prefix: str) -> "Topics":
        if not _TOPIC_NAME.fullmatch(prefix) or len(prefix) > 200:
            raise CannotStart(f"the topic prefix {quote(prefix)} is not a Kafka topic name")
        names = ("commands", "events", "dead-letters", "replies", "mail", "rosters", "engines")
        return Topics(*(f"{prefix}.{name}" for name in names))

    def check_reply_topic(self, topic: str) -> None:
        if not _TOPIC_NAME.fullmatch(topic):
            raise Refused(Code.BAD_REQUEST, f"$.replyTo: {quote(topic)} is not a topic name")
        if topic in (self.commands, self.events, self.dead_letters, self.mail, self.rosters):
            raise Refused(Code.BAD_REQUEST, f"$.replyTo: {quote(topic)} is Waystate's own topic")


async def create_missing(
    admin: AIOKafkaAdminClient, topics: Topics, partitions: int | None, replicas: int | None
) -> None:
    replicas = replicas or min(3, len((await admin.describe_cluster())["brokers"]))
    # Kafka leaves safety to replicas. A lone broker has none, so it syncs instead.
    safe = (
        {"flush.messages": "1"}
        if replicas == 1
        else {"min.insync.replicas": str(min(2, replicas - 1))}
    )
    wanted = {
        topics.commands: (partitions or DEFAULT_PARTITIONS, safe),
        topics.events: (partitions or DEFAULT_PARTITIONS, safe | _KEPT),
        topics.dead_letters: (1, safe | _KEPT),
        topics.replies: (1, _FLEETING),
        topics.mail: (MAIL_PARTITIONS, _FLEETING),
        topics.rosters: (1, _FLEETING),
    }
    existing = set(await admin.list_topics())
    size = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
    if missing := [
        NewTopic(name, count, replicas, topic_configs=configs | size)
        for name, (count, configs) in wanted.items()
        if name not in existing
    ]:
        for name, code, message in (await admin.create_topics(missing)).topic_errors:
            if code not in (0, TopicAlreadyExistsError.errno):
                cause = message or for_code(code).__name__
                raise CannotStart(f"cannot create the topic {name}: {cause}")
    await _warn_of_low_limits(admin, [name for name in wanted if name in existing])
    # Not the events topic's too: an entity's events would be out of order across the change.
    if partitions and await partitions_of(admin, topics.commands) < partitions:
        with suppress(InvalidPartitionsError):  # another process has just added them
            await admin.create_partitions({topics.commands: NewPartitions(partitions)})


async def partitions_of(admin: AIOKafkaAdminClient, topic: str) -> int:
    while True:  # a new topic takes a moment to show
        [described] = await admin.describe_topics([topic])
        if described["partitions"]:
            return len(described["partitions"])
        await asyncio.sleep(0.1)


async def _warn_of_low_limits(admin: AIOKafkaAdminClient, names: list[str]) -> None:
    asked = [ConfigResource(ConfigResourceType.TOPIC, n, {"max.message.bytes": ""}) for n in names]
    for response in await admin.describe_configs(asked) if asked else ():
        for _, _, _, name, configs in response.resources:
            if configs and int(configs[0][1]) < MAX_MESSAGE_BYTES:
                logger.warning(
                    "the topic %s takes %s bytes a message; for the largest entities, "
                    "set its max.message.bytes to %d",
                    name,
                    configs[0][1],
                    MAX_MESSAGE_BYTES,
                )
