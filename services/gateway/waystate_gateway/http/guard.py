"""Without tokens, all that keeps a web page from using a local server is to refuse its requests."""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit

from waystate.workflow.errors import Code, Refused, quote


class HostGuard:
    def __init__(self, names: Iterable[str], *, any_address: bool) -> None:
        self._names = {"localhost", *map(str.lower, names)}
        self._any_address = any_address
        self._last_good: str | None = None

    def check(self, host: str | None, origin: str | None) -> None:
        """A foreign Host is a name that was pointed at us. A foreign Origin is another site."""
        if host != self._last_good:
            if host is not None and not self._is_ours(host):
                problem = f"the host {quote(host)} is not this server's; see --allowed-host"
                raise Refused(Code.FORBIDDEN, problem)
            self._last_good = host
        if origin is not None and origin.partition("://")[2].lower() != (host or "?").lower():
            raise Refused(Code.FORBIDDEN, f"requests from the origin {quote(origin)} are refused")

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return (
                name in self._names or ipaddress.ip_address(name).is_loopback or self._any_address
            )
        except ValueError:
            return False
