"""Commands finish out of order, and offsets advance only past those that have finished."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, ConsumerRecord, TopicPartition
from aiokafka.errors import IllegalStateError, KafkaError

from waystate.crash_points import CrashPoint

logger = logging.getLogger("waystate")


class _Partition:
    def __init__(self, first: int) -> None:
        self.unfinished: dict[int, None] = {}  # oldest first
        self.next = self.committed = first

    @property
    def safe(self) -> int:
        return next(iter(self.unfinished), self.next)


class Offsets(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self) -> None:
        self.consumer: AIOKafkaConsumer | None = None
        self._partitions: dict[TopicPartition, _Partition] = {}

    def begin(self, record: ConsumerRecord) -> Callable[[], None]:
        """Returns what to call when the record is finished."""
        key = TopicPartition(record.topic, record.partition)
        partition = self._partitions.get(key)
        if partition is None or record.offset < partition.next:  # new to us, or read again
            partition = self._partitions[key] = _Partition(record.offset)
        partition.unfinished[record.offset] = None
        partition.next = record.offset + 1
        return partial(partition.unfinished.pop, record.offset)

    async def commit(self) -> None:
        moved = {key: p for key, p in self._partitions.items() if p.safe > p.committed}
        offsets = {key: partition.safe for key, partition in moved.items()}
        if not offsets or self.consumer is None:
            return
        CrashPoint.BEFORE_OFFSET.reached()
        # Cancelled, it would leave a task of aiokafka's behind, whose error nobody takes.
        committing = asyncio.create_task(self.consumer.commit(offsets))
        committing.add_done_callback(lambda done: done.cancelled() or done.exception())
        try:
            await asyncio.wait_for(asyncio.shield(committing), 3)
        except (KafkaError, IllegalStateError, TimeoutError) as error:
            # Whoever reads these commands again finds their receipts.
            logger.info("offsets were not committed: %s", type(error).__name__)
            return
        for key, partition in moved.items():
            partition.committed = offsets[key]

    def lag(self) -> int:
        consumer, held = self.consumer, self._partitions
        ours = held.keys() & consumer.assignment() if consumer else ()
        return sum(
            max(0, (consumer.highwater(key) or 0) - held[key].safe) for key in ours if consumer
        )

    async def keep_committing(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            await self.commit()

    async def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        await self.commit()

    async def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._partitions.clear()
