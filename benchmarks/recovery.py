"""Shows whether a restart slows down as the store grows, or an entity as its history does."""

import argparse
import json
import statistics
import time
from pathlib import Path

import httpx
import servers
from growth import Orders

_HERE = Path(__file__).parent
_ORDER = (_HERE / "order.json").read_text().strip()
_WORKFLOW = (_HERE / "order-workflow.json").read_bytes()


def restarts(most: int) -> None:
    """From kill -9 under no load to the first write and the first search."""
    with servers.folder() as folder:
        medians, orders = [], None
        for size in (most // 10, most):
            with servers.embedded(data=folder) as server, servers.client(server) as client:
                orders = orders or Orders(client)
                orders.client = client
                orders.grow_to(size)
            medians.append(statistics.median(_restart_s(folder) for _ in range(9)))
    _ratio("Restart, s", f"{most // 10:,} entities", f"{most:,}", *medians)


def _restart_s(folder: str) -> float:
    began = time.monotonic()
    with servers.embedded(data=folder) as server:
        httpx.post(f"{server.url}/entity/JSON/order/1", content=_ORDER).raise_for_status()
        httpx.get(f"{server.url}/entity/order/1").raise_for_status()
        took = time.monotonic() - began
        assert server.process is not None
        server.process.kill()
    return took


def long_history(changes: int) -> None:
    with servers.embedded() as server, servers.client(server) as client:
        client.post("/model/order/1/workflow/import", content=_WORKFLOW).raise_for_status()
        ids = []
        for count in (100, changes):
            ids.append(
                client.post("/entity/JSON/order/1", content=_ORDER).json()[0]["entityIds"][0]
            )
            update = {"type": "update", "entityId": ids[-1], "data": json.loads(_ORDER)}
            for _ in range(count // 100):
                batch = {"type": "batch", "commands": [update] * 100}
                client.post("/waystate/commands", json=batch).raise_for_status()
        for name, method, path, body in (
            ("Get, ms", "GET", "/entity/{}", None),
            ("Update, ms", "PUT", "/entity/JSON/{}", _ORDER),
        ):
            pairs = [
                [
                    client.request(method, path.format(one), content=body).raise_for_status()
                    for one in ids
                ]
                for _ in range(100)
            ]
            times = (
                [r.elapsed.total_seconds() * 1000 for r in side]
                for side in zip(*pairs, strict=True)
            )
            _ratio(name, "100 changes", f"{changes:,}", *map(statistics.median, times))


def _ratio(name: str, small: str, large: str, before: float, after: float) -> None:
    print(f"| {name} | {small}: {before:.2f} | {large}: {after:.2f} | {after / before:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entities", type=int, default=1_000_000)
    options = parser.parse_args()
    print("| | Small | Large | Ratio |\n|---|--:|--:|--:|")
    long_history(options.entities // 10)
    restarts(options.entities)


if __name__ == "__main__":
    main()
