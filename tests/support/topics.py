"""Waystate's topics, as an outside program uses them."""

import asyncio
import json
import uuid

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic


class Kafka:
    def __init__(self, address, prefix):
        self.address, self.prefix = address, prefix
        self.commands = f"{prefix}.commands"
        self.events = f"{prefix}.events"
        self.dead_letters = f"{prefix}.dead-letters"
        self._producer = self._admin = None

    async def admin(self):
        if self._admin is None:
            self._admin = AIOKafkaAdminClient(bootstrap_servers=self.address)
            await self._admin.start()
        return self._admin

    async def new_topic(self):
        name = f"replies-{uuid.uuid4().hex}"
        await (await self.admin()).create_topics([NewTopic(name, 1, 1)])
        return name

    async def send(self, *messages, key=None, partition=None):
        if self._producer is None:
            self._producer = AIOKafkaProducer(
                bootstrap_servers=self.address, enable_idempotence=True, max_request_size=2**24
            )
            await self._producer.start()
        values = [json.dumps(m).encode() if isinstance(m, dict) else m for m in messages]
        key = key and key.encode()
        sent = [await self._producer.send(self.commands, v, key, partition) for v in values]
        return await asyncio.gather(*sent)

    async def read(self, topic):
        consumer = AIOKafkaConsumer(
            topic,
            bootstrap_servers=self.address,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=50,
        )
        await consumer.start()
        try:
            async for record in consumer:
                yield record, record.value
        finally:
            await consumer.stop()

    async def first(self, count, topic, where=lambda _: True):
        found, source = [], self.read(topic)
        try:
            async with asyncio.timeout(60):
                async for _, value in source:
                    if where(message := json.loads(value)):
                        found.append(message)
                    if len(found) == count:
                        return found
        finally:
            await source.aclose()

    async def ask(self, *commands, **routing):
        """Sends the commands, and returns the replies as they came."""
        topic = await self.new_topic()
        await self.send(
            *({"id": uuid.uuid4().hex, "replyTo": topic} | c for c in commands), **routing
        )
        return await self.first(len(commands), topic)

    async def close(self):
        if self._producer:
            await self._producer.stop()
        if self._admin:
            await self._admin.close()
