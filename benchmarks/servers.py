"""Starts the servers that the benchmark measures, each on a fresh folder and a spare port."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import jwt
import psutil
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from waystate.auth.issuer import Issuer

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Server:
    url: str
    process: psutil.Process | None = None
    ready_s: float | None = None

    def megabytes(self) -> float | None:
        return self.process.memory_info().rss / 1e6 if self.process else None

    def cpu_s(self) -> float:
        return float(sum(self.process.cpu_times()[:2])) if self.process else 0


class Tokens:
    """Signs tokens as a server that is started with `env` does."""

    def __init__(self) -> None:
        self._key = rsa.generate_private_key(65537, 2048)
        pem = self._key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        self.env = {"WAYSTATE_JWT_SIGNING_KEY": pem.decode()}
        self._key_id = Issuer(pem.decode(), "cyoda", None, 0, None).key_id

    def of(self, tenant: str) -> str:
        now = int(time.time())
        claims = {"iss": "cyoda", "sub": "bench", "iat": now, "exp": now + 3600}
        claims |= {"caas_org_id": tenant, "scopes": ["ROLE_ADMIN", "ROLE_M2M"]}
        return jwt.encode(claims, self._key, "RS256", {"kid": self._key_id})


def client(server: Server, token: str | None = None) -> httpx.Client:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=server.url, timeout=120, headers=headers)


def folder() -> TemporaryDirectory[str]:
    """Beside the code, as the system's temporary folder may be in memory, where a sync is free."""
    return TemporaryDirectory(dir=_HERE, prefix=".data-")


@contextmanager
def floor() -> Iterator[Server]:
    with folder() as data, _started(sys.executable, str(_HERE / "floor.py"), data, "{port}") as one:
        yield one


@contextmanager
def embedded(*more: str, data: str = "", env: Mapping[str, str] = {}) -> Iterator[Server]:
    with nullcontext(data) if data else folder() as data:
        options = ("--data", data, "--http-port", "{port}", "--grpc-port", "0", *more)
        with _started(sys.executable, "-m", "waystate_cli", "serve", *options, env=env) as server:
            yield server


@contextmanager
def _started(*command: str, env: Mapping[str, str] = {}) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/api"
    with httpx.Client() as client:
        began, filled = time.monotonic(), [part.replace("{port}", str(port)) for part in command]
        child = subprocess.Popen(filled, env={**os.environ, **env})
        try:
            while child.poll() is None and not _is_up(client, url):
                time.sleep(0.01)
            yield Server(url, psutil.Process(child.pid), time.monotonic() - began)
        finally:
            child.terminate()
            child.wait()


def _is_up(client: httpx.Client, url: str) -> bool:
    with suppress(httpx.TransportError):
        return client.get(f"{url}/health").status_code == 200
    return False
