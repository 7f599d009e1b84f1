"""The instance API: its rate beside the entity API's, and keys and timers as instances grow."""

import argparse
import random
import statistics
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import httpx
import servers
from load import load
from rich.progress import track

_HERE = Path(__file__).parent
_BASE = "/v1/shop/workflows"
_BATCH = 2000


def _state(key: str, kind: int, *transitions: dict[str, Any]) -> dict[str, Any]:
    return {"key": key, "stateType": kind, "transitions": transitions}


def _publish(client: httpx.Client, key: str, *states: dict[str, Any]) -> None:
    flow = {"startTransition": {"key": "start", "target": "new"}, "states": states}
    url = f"{_BASE}/sys-flows/instances"
    client.post(f"{url}/start", json={"key": key, "attributes": flow}).raise_for_status()
    client.patch(f"{url}/{key}/transitions/activate").raise_for_status()


def rates(rounds: int) -> None:
    order = (_HERE / "order.json").read_text().strip()
    with servers.embedded() as server, httpx.Client(base_url=server.url, timeout=120) as client:
        workflow = (_HERE / "order-workflow.json").read_bytes()
        client.post("/model/order/1/workflow/import", content=workflow).raise_for_status()
        rule = {"expression": "data.amount > 0"}
        _publish(
            client,
            "order",
            _state(
                "new", 1, {"key": "validate", "target": "valid", "triggerType": 1, "rule": rule}
            ),
            _state("valid", 2, {"key": "submit", "target": "pending", "triggerType": 1}),
            _state("pending", 2, {"key": "approve", "target": "approved"}),
            _state("approved", 3),
        )

        def rate(script: str) -> float:
            name = "order" if script == "lifecycle.lua" else f"{time.time_ns()}-"
            done, began = load(server.url, script, [name, order], 1, 64), time.monotonic()
            client.get("/model/").raise_for_status()  # waits for the views
            return done.writes / (done.seconds + time.monotonic() - began)

        turns = ("lifecycle.lua", "instances.lua", "instances.lua", "lifecycle.lua")
        pairs = [
            ((a + d) / 2, (b + c) / 2) for a, b, c, d in (map(rate, turns) for _ in range(rounds))
        ]
    ratios = [instances / entities for entities, instances in pairs]
    entities, instances = map(statistics.median, zip(*pairs, strict=True))
    print(
        "| Entity writes/s | Instance writes/s | Median ratio | Lowest | Highest |\n"
        + "|--:" * 5
        + "|"
    )
    spread = f"{statistics.median(ratios):.2f} | {min(ratios):.2f} | {max(ratios):.2f}"
    print(f"| {entities:,.0f} | {instances:,.0f} | {spread} |\n")


def growth(most: int) -> None:
    """Each instance has a key, and a timer that is not due for a month."""
    with servers.embedded() as server, httpx.Client(base_url=server.url, timeout=120) as client:
        timer = {"expression": "duration(data.wait)"}
        ring = {"key": "ring", "target": "rung", "triggerType": 2, "timer": timer}
        _publish(client, "alarm", _state("new", 1, ring), _state("rung", 3))
        create = {
            "type": "create",
            "model": {"name": "shop:alarm", "version": 1},
            "data": {"wait": "720h"},
        }
        columns, sizes = [], (most // 10, most)
        for had, size in zip((0, *sizes), sizes, strict=False):
            for start in track(range(had, size, _BATCH), "Starting instances", transient=True):
                commands = [create | {"key": f"K-{n}"} for n in range(start, start + _BATCH)]
                batch = {"type": "batch", "commands": commands}
                client.post("/waystate/commands", json=batch).raise_for_status()
                client.get("/model/").raise_for_status()  # lets the views keep up
            by_key = (f"{_BASE}/alarm/instances/K-{random.randrange(size)}" for _ in range(2000))
            pairs = [(_get_ms(client, path), _get_ms(client, "/health")) for path in by_key]
            get_ms, health_ms = map(statistics.median, zip(*pairs, strict=True))
            columns.append(
                {
                    "Get by key, median ms": get_ms,
                    "The same, in health checks": get_ms / health_ms,
                    "A due timer's delay, worst ms": max(_delay_ms(client) for _ in range(20)),
                    "Memory, MB": server.megabytes() or 0,
                }
            )
    print(f"| Instances and timers | {sizes[0]:,} | {sizes[1]:,} | Ratio |\n|---|--:|--:|--:|")
    for name, small in columns[0].items():
        print(f"| {name} | {small:.1f} | {columns[1][name]:.1f} | {columns[1][name] / small:.2f} |")


def _get_ms(client: httpx.Client, path: str) -> float:
    began = time.perf_counter()
    client.get(path).raise_for_status()
    return (time.perf_counter() - began) * 1000


def _delay_ms(client: httpx.Client) -> float:
    wait_ms, url = random.randrange(50, 250), f"{_BASE}/alarm/instances"
    started = client.post(
        f"{url}/start?sync=true", json={"attributes": {"wait": f"{wait_ms}ms"}}
    ).json()
    waiting = {"If-None-Match": started["eTag"], "Prefer": "wait=30"}
    client.get(f"{url}/{started['id']}/functions/state", headers=waiting).raise_for_status()
    times = client.get(f"{url}/{started['id']}").json()["metadata"]
    took = datetime.fromisoformat(times["completedAt"]) - datetime.fromisoformat(times["createdAt"])
    return took.total_seconds() * 1000 - wait_ms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10, help="0 leaves out the rates")
    parser.add_argument("--instances", type=int, default=1_000_000, help="0 leaves out the growth")
    options = parser.parse_args()
    if options.rounds:
        rates(options.rounds)
    if options.instances:
        growth(options.instances)


if __name__ == "__main__":
    main()
