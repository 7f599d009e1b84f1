"""The topics of one installation, and their creation."""

import logging
import re
from dataclasses import dataclass

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import TopicAlreadyExistsError, for_code

from waystate.workflow.errors import CannotStart, Code, Refused, quote

# An entity of 10 MiB and its envelope.
MAX_MESSAGE_BYTES = 12 * 1024 * 1024

CORRELATION_HEADER = "correlation_id"  # a command's comes back on its reply

_PARTITIONS = 8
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


async def create_missing(admin: AIOKafkaAdminClient, topics: Topics) -> None:
    replicas = min(3, len((await admin.describe_cluster())["brokers"]))
    # Kafka leaves safety to replicas. A lone broker has none, so it syncs instead.
    safe = {"flush.messages": "1"} if replicas == 1 else {"min.insync.replicas": str(replicas - 1)}
    wanted = {
        topics.commands: (_PARTITIONS, safe),
        topics.events: (_PARTITIONS, safe | _KEPT),
        topics.dead_letters: (1, safe | _KEPT),
        topics.replies: (1, _FLEETING),
        topics.mail: (_PARTITIONS, _FLEETING),
        topics.rosters: (1, _FLEETING),
    }
    existing = set(await admin.list_topics())
    size = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
    if missing := [
        NewTopic(name, partitions, replicas, topic_configs=configs | size)
        for name, (partitions, configs) in wanted.items()
        if name not in existing
    ]:
        for name, code, message in (await admin.create_topics(missing)).topic_errors:
            if code not in (0, TopicAlreadyExistsError.errno):
                cause = message or for_code(code).__name__
                raise CannotStart(f"cannot create the topic {name}: {cause}")
    await _warn_of_low_limits(admin, [name for name in wanted if name in existing])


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
