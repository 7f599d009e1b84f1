"""Starts the servers that the benchmark measures, each on a fresh folder and a spare port."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import psutil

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


@contextmanager
def floor() -> Iterator[Server]:
    with _started(sys.executable, str(_HERE / "floor.py"), "{folder}", "{port}") as server:
        yield server


@contextmanager
def embedded(*more: str) -> Iterator[Server]:
    options = ("--data", "{folder}", "--http-port", "{port}", "--grpc-port", "0")
    with _started(sys.executable, "-m", "waystate_cli", "serve", *options, *more) as server:
        yield server


@contextmanager
def _started(*command: str) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/api"
    # Beside the code, as the system's temporary folder may be in memory, where a sync is free.
    with TemporaryDirectory(dir=_HERE, prefix=".data-") as folder, httpx.Client() as client:
        began = time.monotonic()
        child = subprocess.Popen([part.format(folder=folder, port=port) for part in command])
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
