"""An installation under test, made of real `waystate serve` processes."""

import asyncio
import json
import uuid
from contextlib import asynccontextmanager

from tests.support.api import Api
from tests.support.processes import WAYSTATE, Process, spare_port
from tests.support.topics import Kafka

_ROLES = ("gateway", "engine", "dispatcher", "projector")
CLUSTER = ("gateway", "engine", "engine", "dispatcher", "dispatcher", "projector")
# For a test with a site of its own, where each process adds to every start.
SMALL_CLUSTER = ("gateway dispatcher", "engine projector")


class Site:
    """Embedded if it is given neither Kafka nor a database; by role if it is given `roles`."""

    def __init__(
        self,
        folder,
        *,
        kafka=None,
        database=None,
        roles=(),
        options=(),
        env=None,
        app="tests.support.app",
        expects_tracebacks=False,
    ):
        prefix = f"t{uuid.uuid4().hex[:12]}"
        port = spare_port()
        self.url = f"http://127.0.0.1:{port}"
        self.api = Api(self.url)
        self.kafka = kafka and Kafka(kafka, prefix)
        self.database = database
        self.sqlite_file = folder / "data" / "log.db"
        self.client_options = {"kafka": kafka, "topic_prefix": prefix}
        self.store = ["--database", database] if database else ["--data", folder / "data"]
        self.urls = []  # of each process
        self.dispatchers = []
        self.processes = []
        self._expects_tracebacks = expects_tracebacks
        self._roles = [text.split() for text in roles] or [_ROLES]
        for index, has in enumerate(self._roles):
            command = [WAYSTATE, "serve", *(has if roles else ()), *options]
            command += self.store
            if kafka:
                command += ["--kafka", kafka, "--topic-prefix", prefix]
            is_the_api = "gateway" in has and self.url not in self.urls
            command += ["--http-port", http_port := port if is_the_api else spare_port()]
            self.urls.append(f"http://127.0.0.1:{http_port}")
            if "dispatcher" in has:
                grpc_port = spare_port()
                self.dispatchers.append(f"127.0.0.1:{grpc_port}")
                command += ["--grpc-port", grpc_port]
            if app and "engine" in has:
                command += ["--app", app]
            log = folder / f"{index}-{has[0] if roles else 'all'}.log"
            self.processes.append(Process(command, log, ready="ready: ", env=env))

    def having(self, role):
        return [p for p, r in zip(self.processes, self._roles, strict=True) if role in r]

    def urls_of(self, role):
        return [self.urls[self.processes.index(process)] for process in self.having(role)]

    async def start(self, processes=None):
        for process in processes or self.processes:
            process.start()
        for process in processes or self.processes:
            await asyncio.to_thread(process.wait_until_ready)

    @asynccontextmanager
    async def running(self):
        try:
            await self.start()
            yield self
        finally:
            await self.api.aclose()
            if self.kafka:
                await self.kafka.close()
            await asyncio.gather(*(asyncio.to_thread(p.stop) for p in self.processes))
        for process in self.processes:
            assert self._expects_tracebacks or "Traceback" not in process.output, process.output

    async def events(self, model, until):
        """A model's events from the start, read until `until(events)` holds."""
        events = []
        source = self.kafka.read(self.kafka.events) if self.kafka else self.api.stream_events(model)
        try:
            async with asyncio.timeout(60):
                async for _, text in source:
                    event = json.loads(text)
                    if event["data"]["model"]["name"] == model:
                        events.append(event)
                        if until(events):
                            return events
        finally:
            await source.aclose()
