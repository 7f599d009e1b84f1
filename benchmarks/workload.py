"""The order lifecycle that the benchmarks drive, and one measured stretch of it."""

import json
import resource
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import psutil
import servers
from load import load

_HERE = Path(__file__).parent
_JSON = {"Content-Type": "application/json"}

ORDER = (_HERE / "order.json").read_text().strip()


@dataclass
class Stretch:
    count: int = 0
    seconds: float = 0
    cpu_s: float = 0  # of the whole machine, less the load's own
    median_ms: float | None = None
    p99_ms: float | None = None

    @property
    def rate(self) -> float:
        return self.count / self.seconds


def workflow(processor: str | None = None) -> dict[str, Any]:
    """With a processor of that type on APPROVE."""
    found: dict[str, Any] = json.loads((_HERE / "order-workflow.json").read_text())
    if processor:
        step = {"type": processor, "name": "approve", "config": {"calculationNodesTags": "bench"}}
        found["workflows"][0]["states"]["PENDING"]["transitions"][0]["processors"] = [step]
    return found


def define(client: httpx.Client, definition: dict[str, Any], model: str = "") -> str:
    model = model or f"order-{uuid.uuid4().hex[:8]}"
    client.post(f"/model/{model}/1/workflow/import", json=definition).raise_for_status()
    if client.post(f"/entity/JSON/{model}/1", content=ORDER, headers=_JSON).is_error:
        # Cyoda wants a locked model.
        url = f"/model/import/JSON/SAMPLE_DATA/{model}/1"
        client.post(url, content=ORDER, headers=_JSON).raise_for_status()
        client.put(f"/model/{model}/1/lock").raise_for_status()
    return model


@contextmanager
def measured() -> Iterator[Stretch]:
    def cpu_s() -> float:
        machine, load = psutil.cpu_times(), resource.getrusage(resource.RUSAGE_CHILDREN)
        busy = machine.user + machine.system + getattr(machine, "softirq", 0)
        return float(busy - load.ru_utime - load.ru_stime)

    stretch, cpu_before, began = Stretch(), cpu_s(), time.monotonic()
    yield stretch
    stretch.seconds, stretch.cpu_s = time.monotonic() - began, cpu_s() - cpu_before


def drive(
    server: servers.Server, script: str, arguments: list[str], seconds: int, clients: int = 64
) -> Stretch:
    """It ends when the views have caught up."""
    with servers.client(server) as client, measured() as stretch:
        done = load(server.url, script, arguments, seconds, clients, server.token)
        stretch.count, stretch.median_ms, stretch.p99_ms = done.writes, done.median_ms, done.p99_ms
        server.catch_up(client)
    return stretch


def lifecycle(server: servers.Server, model: str, seconds: int, clients: int = 64) -> Stretch:
    return drive(server, "lifecycle.lua", [model, ORDER], seconds, clients)


def newest(client: httpx.Client, model: str, count: int, **query: str) -> list[str]:
    page = client.get(f"/waystate/models/{model}/1/entities", params={"limit": count, **query})
    return [entity["meta"]["id"] for entity in page.raise_for_status().json()["items"]]
