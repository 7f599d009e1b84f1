"""Uvicorn's HTTP protocol, with a quick way to respond, and mended for offers of HTTP/2.

Java's own HTTP client makes that offer on every plain connection. The parser then skips the
request's body, so we read such a request again without the offer.
"""

from functools import partial
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle


class HttpProtocol(HttpToolsProtocol):
    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserError:
                self.send_400_response("Invalid HTTP request received.")
                return
            except httptools.HttpParserUpgrade as upgrade:
                if self.parser.get_method() == b"CONNECT":
                    self.send_400_response("CONNECT is not supported.")
                    return
                data = self._head_without_upgrade() + data[upgrade.args[0] :]
                self.parser = httptools.HttpRequestParser(self)

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        scope: Any = cycle.scope
        scope["respond_at_once"] = partial(self._respond_at_once, cycle)
        super()._start_asgi_task(cycle, app)

    def _respond_at_once(self, cycle: RequestResponseCycle, headers: bytes, body: bytes) -> bool:
        """A 200 in one write, where ASGI takes two. False if it has to go the usual way."""
        if cycle.disconnected or self.flow.write_paused or not cycle.keep_alive:
            return False
        [(_, date)] = cycle.default_headers
        self.transport.write(b"HTTP/1.1 200 OK\r\ndate: %b\r\n%b\r\n%b" % (date, headers, body))
        cycle.response_started = cycle.response_complete = True
        self.on_response_complete()
        return True

    def _should_upgrade(self) -> bool:
        return True  # keeps Uvicorn from starting the request on the first reading

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        first = b"%s %s HTTP/%s\r\n" % (self.parser.get_method(), self.url, version)
        kept = (b"%s: %s\r\n" % header for header in self.headers if header[0] != b"upgrade")
        return first + b"".join(kept) + b"\r\n"
