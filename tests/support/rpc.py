"""Cyoda's gRPC methods, as a client calls them."""

import json
import uuid

import grpc

from waystate.worker.envelope import SERVICE, CloudEvent


async def call(address, method, kind, payload, *, metadata=(), credentials=None):
    """The payloads of the responses, each with its event's type as `_type`."""
    opening = (
        grpc.aio.secure_channel(address, credentials)
        if credentials
        else grpc.aio.insecure_channel(address)
    )
    async with opening as channel:
        text = payload if isinstance(payload, str) else json.dumps(payload)
        request = CloudEvent(id=str(uuid.uuid4()), type=kind, text_data=text)
        stub = channel.unary_stream(
            f"/{SERVICE}/{method}", CloudEvent.SerializeToString, CloudEvent.FromString
        )
        responses = [
            json.loads(event.text_data) | {"_type": event.type}
            async for event in stub(request, metadata=metadata, timeout=30)
        ]
    for response in responses:
        assert response.pop("id") == response.pop("requestId", request.id) == request.id
    return responses
