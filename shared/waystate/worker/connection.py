"""A worker's end of the stream."""

import asyncio
import logging
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import grpc
import msgspec

from waystate.background import Tasks, running
from waystate.messages.ids import new_id
from waystate.worker import protocol
from waystate.worker.envelope import CHANNEL_OPTIONS, SERVICE, CloudEvent, payload_of, wrap
from waystate.worker.functions import Worker, call_function
from waystate.workflow.entity import ModelKey

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 2.0
_OPTIONS = (
    *CHANNEL_OPTIONS,
    # Notices a dispatcher that vanished without closing the connection.
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 15_000),
    # Without this a new channel inherits the back-off of the last, which grows to two minutes.
    ("grpc.use_local_subchannel_pool", 1),
)
_KINDS = {event_type: kind for kind, event_type in protocol.REQUESTS.items()}

logger = logging.getLogger("waystate.worker")


async def stay_connected(
    worker: Worker, address: str, token: str | Callable[[], str] | None, tls: bool | Path
) -> None:
    unimported = [(model, definition()) for model, definition in worker._definitions]
    credentials = None
    if tls:
        authority = None if tls is True else await asyncio.to_thread(Path(tls).read_bytes)
        credentials = grpc.ssl_channel_credentials(authority)
    pause, reported = _FIRST_PAUSE_S, ""
    while True:
        stream = _Stream(worker, address, unimported)
        try:
            await stream.work(
                await asyncio.to_thread(token) if callable(token) else token, credentials
            )
            cause = "it closed the stream"
        except grpc.aio.AioRpcError as error:
            cause = f"{error.code().name}: {error.details()}"
        except OSError as error:  # from the token's source, or from an import
            cause = str(error)
        if stream.joined:
            pause = _FIRST_PAUSE_S
        if stream.joined or cause != reported:
            logger.warning("not connected to %s, and still trying: %s", address, cause)
            reported = cause
        await asyncio.sleep(pause * random.uniform(0.5, 1))
        pause = min(pause * 2, _LONGEST_PAUSE_S)


async def _import(channel: Any, metadata: Any, model: ModelKey, definition: Any) -> None:
    call = channel.unary_unary(
        f"/{SERVICE}/entityModelManage", CloudEvent.SerializeToString, CloudEvent.FromString
    )
    try:
        response = await call(
            wrap(protocol.IMPORT, {"model": model, "payload": definition}), metadata=metadata
        )
    except grpc.aio.AioRpcError as error:
        if error.code() is not grpc.StatusCode.PERMISSION_DENIED:
            raise
        logger.warning("the definition of %s was not imported: %s", model, error.details())
        return
    if said := msgspec.json.decode(payload_of(response)).get("error"):
        raise ConnectionError(f"the definition of {model} was not imported: {said['message']}")


class _Stream:
    def __init__(
        self, worker: Worker, address: str, unimported: list[tuple[ModelKey, Any]]
    ) -> None:
        self.joined = False
        self._unimported = unimported
        self._worker = worker
        self._address = address
        self._outbox: asyncio.Queue[Any] = asyncio.Queue()
        self._calls = Tasks()

    async def work(self, token: str | None, credentials: Any) -> None:
        if credentials is None:
            channel = grpc.aio.insecure_channel(self._address, _OPTIONS)
        else:
            channel = grpc.aio.secure_channel(self._address, credentials, _OPTIONS)
        metadata = [("authorization", f"Bearer {token}")] if token else None
        async with channel:
            while self._unimported:
                await _import(channel, metadata, *self._unimported[0])
                del self._unimported[0]
            stream = channel.stream_stream(
                f"/{SERVICE}/{protocol.METHOD}", CloudEvent.SerializeToString, CloudEvent.FromString
            )(metadata=metadata)
            join = {"id": new_id(), "tags": sorted(self._worker.tags)}
            self._outbox.put_nowait(wrap(protocol.JOIN, join))
            try:
                async with running(self._write(stream)):
                    async for event in stream:
                        self._receive(event)
            finally:
                await self._calls.stop()  # their answers have nowhere to go

    async def _write(self, stream: Any) -> None:
        """gRPC allows one write at a time."""
        try:
            while True:
                await stream.write(await self._outbox.get())
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            pass  # the reader reports why the stream ended

    def _receive(self, event: Any) -> None:
        if kind := _KINDS.get(event.type):
            self._calls.spawn(self._answer(kind, event))
        elif event.type == protocol.KEEP_ALIVE:
            ack = {"id": new_id(), "sourceEventId": event.id, "success": True}
            self._outbox.put_nowait(wrap(protocol.ACK, ack))
        elif event.type == protocol.GREET:
            self.joined = True
            logger.info("joined %s with tags %s", self._address, sorted(self._worker.tags))

    async def _answer(self, kind: str, event: Any) -> None:
        request = msgspec.json.decode(payload_of(event), type=protocol.Request)
        name = request.processor_name or request.criteria_name or request.function_name
        task = protocol.task_of_request(request, event.attributes)
        answer = await call_function(self._worker, kind, name, task)
        self._outbox.put_nowait(protocol.response_event(kind, request, answer))
