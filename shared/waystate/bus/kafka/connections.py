"""Mends aiokafka's connections for uvloop.

A write to a connection that has just been reset raises RuntimeError there. aiokafka expects
OSError, and the error would end whichever of its tasks was writing, for good.
"""

from typing import Any

from aiokafka.conn import AIOKafkaConnection, CloseReason

_their_send = AIOKafkaConnection.send


def _send(connection: Any, *request: Any, **options: Any) -> Any:
    if connection._writer is not None and connection._writer.is_closing():
        connection.close(CloseReason.CONNECTION_BROKEN)  # and so they raise their own error
    return _their_send(connection, *request, **options)


def mend() -> None:
    AIOKafkaConnection.send = _send
