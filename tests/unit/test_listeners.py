import asyncio
import socket
from contextlib import ExitStack

import uvloop
from starlette.responses import Response

from waystate_cli import listeners


def test_new_connections_do_not_each_wait_for_a_turn_of_a_busy_loop():
    async def turns_to_serve(listening, count):
        served, turns = [], 0

        async def app(scope, receive, send):
            served.append(scope)
            await Response()(scope, receive, send)

        async with listeners.serving_http(app, listening, None, 0):
            while len(served) < count:
                turns += bool(served)
                await asyncio.sleep(0)
        return turns

    with listeners.bind("127.0.0.1", 0, "") as listening, ExitStack() as stack:
        for _ in range(100):
            client = stack.enter_context(socket.create_connection(listening.getsockname()))
            client.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert uvloop.run(turns_to_serve(listening, 100)) < 20
