"""Consuming in raw batches.

FastStream owns each consumer's connection and life. We do the polling: its own loop costs 430 µs
a message, or in batch mode sleeps after each empty poll.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRecord
from aiokafka.errors import KafkaError
from faststream import AckPolicy
from faststream.kafka import KafkaBroker

logger = logging.getLogger("waystate")


@asynccontextmanager
async def consumer_of(
    broker: KafkaBroker, *topics: str, **options: Any
) -> AsyncIterator[AIOKafkaConsumer]:
    subscriber = broker.subscriber(
        *topics,
        ack_policy=AckPolicy.MANUAL,
        isolation_level="read_committed",
        persistent=False,
        **options,
    )
    try:
        await subscriber.start()
        yield subscriber.consumer
    finally:
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(5):
                await subscriber.stop()


async def poll(consumer: AIOKafkaConsumer) -> list[ConsumerRecord]:
    try:
        batches = await consumer.getmany(timeout_ms=1000, max_records=500)
    except KafkaError as error:
        logger.warning("cannot read from Kafka, and will try again: %r", error)
        await asyncio.sleep(1)
        return []
    return [record for records in batches.values() for record in records]
