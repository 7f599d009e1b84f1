"""A worker that speaks `startStreaming` message by message, as one in another language would."""

import asyncio
import json
import uuid
from contextlib import asynccontextmanager

import grpc

from waystate.worker.envelope import CloudEvent

_METHOD = "/org.cyoda.cloud.api.grpc.CloudEventsService/startStreaming"


class Stream:
    def __init__(self, channel, answers_keep_alives, metadata):
        self.call = channel.stream_stream(
            _METHOD, CloudEvent.SerializeToString, CloudEvent.FromString
        )(metadata=metadata)
        self.keep_alives = 0
        self._answers_keep_alives = answers_keep_alives
        self._events = asyncio.Queue()
        self._writing = asyncio.Lock()

    async def send(self, kind, payload):
        text = payload if isinstance(payload, str) else json.dumps(payload)
        async with self._writing:
            await self.call.write(CloudEvent(id=uuid.uuid4().hex, type=kind, text_data=text))

    async def receive(self):
        async with asyncio.timeout(30):
            event = await self._events.get()
        if isinstance(event, Exception):
            raise event
        self.attributes = {name: value.ce_string for name, value in event.attributes.items()}
        return event.type, json.loads(event.text_data)

    async def answer(self, request, **response):
        kind = "Processor" if "processorName" in request else "Criteria"
        response = {"requestId": request["requestId"], "success": True} | response
        await self.send(f"Entity{kind}CalculationResponse", response)

    async def accept_everything(self):
        while True:
            _, request = await self.receive()
            await self.answer(request, matches=True)

    async def read(self):
        try:
            async for event in self.call:
                if event.type != "CalculationMemberKeepAliveEvent":
                    self._events.put_nowait(event)
                    continue
                self.keep_alives += 1
                if self._answers_keep_alives:
                    await self.send("EventAckResponse", {"sourceEventId": event.id})
        except grpc.aio.AioRpcError as error:
            self._events.put_nowait(error)


@asynccontextmanager
async def connected(address, *, answers_keep_alives=True, metadata=()):
    async with grpc.aio.insecure_channel(address) as channel:
        stream = Stream(channel, answers_keep_alives, metadata)
        reading = asyncio.create_task(stream.read())
        try:
            yield stream
        finally:
            reading.cancel()


@asynccontextmanager
async def joined(address, *tags, **options):
    async with connected(address, **options) as stream:
        await stream.send("CalculationMemberJoinEvent", {"id": "1", "tags": tags})
        kind, stream.greeting = await stream.receive()
        assert kind == "CalculationMemberGreetEvent"
        yield stream
