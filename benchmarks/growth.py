"""Shows whether reads slow down, or memory grows, when a model has ten times the entities."""

import argparse
import json
import random
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx
import servers
from rich.progress import track

_HERE = Path(__file__).parent
_ORDER = json.loads((_HERE / "order.json").read_text())
_BATCH = 2000
_RARE = 100  # orders that are approved, at either size
_SAMPLES = 200


class Orders:
    def __init__(self, client: httpx.Client) -> None:
        self.client = client
        self._ids: list[str] = []
        self._random = random.Random(1)
        workflow = json.loads((_HERE / "order-workflow.json").read_text())
        self._call("POST", "/model/order/1/workflow/import", workflow)
        self._call(
            "PUT", "/waystate/models/order/1/indexes", {"paths": ["$.reference", "$.amount"]}
        )

    def grow_to(self, count: int) -> None:
        is_first = not self._ids
        for start in track(range(len(self._ids), count, _BATCH), "Creating orders", transient=True):
            numbers = range(start, start + _BATCH)
            orders = [_ORDER | {"reference": f"ORD-{n:09}", "amount": n + 1} for n in numbers]
            self._ids += self._call("POST", "/entity/JSON/order/1", orders).json()[0]["entityIds"]
            self._call("GET", "/model/")  # lets the views keep up
        for number in self._random.sample(range(count), _RARE) if is_first else ():
            query = f"entityId={self._ids[number]}&transitionName=APPROVE"
            self._call("PUT", f"/platform-api/entity/transition?{query}")

    def median_ms(self) -> dict[str, float]:
        reads: dict[str, Callable[[int], object]] = {
            "Get": lambda n: self._call("GET", f"/entity/{self._ids[n]}"),
            "Search by a rare state": lambda _: self._search(_RARE, "state", "EQUALS", "APPROVED"),
            "Search by a common state": lambda _: self._search(1000, "state", "EQUALS", "PENDING"),
            "Search by an indexed value": lambda n: self._search(
                1, "$.reference", "EQUALS", f"ORD-{n:09}"
            ),
            "Search by an indexed range": lambda n: self._search(
                50, "$.amount", "BETWEEN", [n, n + 51]
            ),
        }
        return {
            name: statistics.median(self._ms(read) for _ in range(_SAMPLES))
            for name, read in reads.items()
        }

    def stream_all(self, server: servers.Server) -> float:
        """The server's largest resident set meanwhile, in MB."""
        peak, seen, tail = 0.0, 0, b""
        with self.client.stream("GET", f"/entity/order/1?pageSize={len(self._ids)}") as response:
            for chunk in response.iter_bytes():
                seen += (tail + chunk).count(b'"ENTITY"')
                peak, tail = max(peak, server.megabytes() or 0), (tail + chunk)[-7:]
        if seen != len(self._ids):
            raise SystemExit(f"the list had {seen} of {len(self._ids)} orders")
        return peak

    def _ms(self, read: Callable[[int], object]) -> float:
        number, began = self._random.randrange(len(self._ids) - 50), time.perf_counter()
        read(number)
        return (time.perf_counter() - began) * 1000

    def _search(self, expected: int, subject: str, operator: str, value: Any) -> None:
        on = (
            {"type": "simple", "jsonPath": subject}
            if subject[0] == "$"
            else {"type": "lifecycle", "field": subject}
        )
        response = self._call(
            "POST", "/search/direct/order/1", on | {"operatorType": operator, "value": value}
        )
        if (found := response.content.count(b"\n")) != expected:
            raise SystemExit(f"a search by {subject} found {found} orders, not {expected}")

    def _call(self, method: str, path: str, body: Any = None) -> httpx.Response:
        return self.client.request(method, path, json=body).raise_for_status()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entities", type=int, default=1_000_000)
    parser.add_argument(
        "--database", help="the URL of an empty PostgreSQL database, in place of SQLite"
    )
    options = parser.parse_args()
    sizes, columns = (options.entities // 10, options.entities), []
    with (
        servers.embedded(*(("--database", options.database) if options.database else ())) as server,
        httpx.Client(base_url=server.url, timeout=120) as client,
    ):
        orders = Orders(client)
        for size in sizes:
            orders.grow_to(size)
            times = {f"{name}, ms": ms for name, ms in orders.median_ms().items()}
            columns.append(times | {"Memory while streaming all, MB": orders.stream_all(server)})
    print(f"| | {sizes[0]:,} | {sizes[1]:,} | Ratio |\n|---|--:|--:|--:|")
    for name, small in columns[0].items():
        print(f"| {name} | {small:.1f} | {columns[1][name]:.1f} | {columns[1][name] / small:.2f} |")


if __name__ == "__main__":
    main()
