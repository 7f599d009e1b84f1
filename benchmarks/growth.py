"""Shows what gets slower, or larger, when a model has ten times the entities."""

import argparse
import json
import os
import random
import sqlite3
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import httpx
import psycopg
import servers
import workload
from rich.progress import track

_ORDER = json.loads(workload.ORDER)
_PATH = "/waystate/models/order/1"
_BATCH = 2000
_RARE = 100  # orders that are approved, at either size
_SAMPLES = 200


class Store:
    """One model is filled and read. The measured writes go to another, in the same store."""

    def __init__(self, folder: str, database: str | None) -> None:
        self._folder, self._database = folder, database
        self._options = ("--database", database) if database else ("--data", folder)
        self._ids: list[str] = []
        self._random = random.Random(1)

    def figures_at(self, size: int, floor: servers.Server) -> dict[str, float]:
        with self._server() as self._running, servers.client(self._running) as self._client:
            self._grow_to(size)
            found = self._reads() | self._writes(floor) | self._plan()
            found["Memory while streaming all, MB"] = self._peak_mb(self._stream_all)
        found["Restart after kill -9, s"] = statistics.median(self._restart_s() for _ in range(9))
        return found | self._rebuild()

    def _server(self) -> Any:
        return servers.embedded(*self._options, data=self._folder)

    def _grow_to(self, count: int) -> None:
        if is_first := not self._ids:
            self._call("POST", "/model/order/1/workflow/import", workload.workflow())
            self._call("PUT", f"{_PATH}/indexes", {"paths": ["$.reference", "$.amount"]})
            workload.define(self._client, workload.workflow(), "written")
        for start in track(range(len(self._ids), count, _BATCH), "Creating orders", transient=True):
            numbers = range(start, start + _BATCH)
            some = [_ORDER | {"reference": f"ORD-{n:09}", "amount": n + 1} for n in numbers]
            self._ids += self._call("POST", "/entity/JSON/order/1", some).json()[0]["entityIds"]
            if start % (5 * _BATCH) == 0:
                self._running.catch_up(self._client)
        for number in self._random.sample(range(count), _RARE) if is_first else ():
            query = f"entityId={self._ids[number]}&transitionName=APPROVE"
            self._call("PUT", f"/platform-api/entity/transition?{query}")

    def _reads(self) -> dict[str, float]:
        """Each is followed by a health check, which shows how fast the machine was just then."""
        reads: dict[str, Callable[[int], object]] = {
            "Get": lambda n: self._call("GET", f"/entity/{self._ids[n]}"),
            "A diagram's figures": lambda _: self._call("GET", f"{_PATH}/figures"),
            "Search by a rare state": lambda _: self._search(_RARE, "state", "EQUALS", "APPROVED"),
            "Search by a common state": lambda _: self._search(1000, "state", "EQUALS", "PENDING"),
            "Search by an indexed value": lambda n: self._search(
                1, "$.reference", "EQUALS", f"ORD-{n:09}"
            ),
            "Search by an indexed range": lambda n: self._search(
                50, "$.amount", "BETWEEN", [n, n + 51]
            ),
        }
        found = {}
        for name, read in reads.items():
            pairs = [
                (self._ms(read), self._ms(lambda _: self._call("GET", "/health")))
                for _ in range(_SAMPLES)
            ]
            took, control = map(statistics.median, zip(*pairs, strict=True))
            found[f"{name}, in health checks"] = took / control
        return found

    def _writes(self, floor: servers.Server) -> dict[str, float]:
        def rate() -> float:
            return workload.lifecycle(self._running, "written", 2).rate

        rounds, before, count = [], self._bytes(), self._records()
        for _ in range(5):
            rounds.append(
                (workload.lifecycle(floor, "order", 2).rate, rate(), self._beside_a_scan(rate))
            )
        return {
            "Writes/s": statistics.median(alone for _, alone, _ in rounds),
            "Writes, of the floor": statistics.median(alone / bare for bare, alone, _ in rounds),
            "Writes beside a full scan, of those alone": statistics.median(
                b / a for _, a, b in rounds
            ),
            "Disk for a write, KB": (self._bytes() - before) / (self._records() - count) / 1000,
        }

    def _beside_a_scan(self, rate: Callable[[], float]) -> float:
        """One client searches again and again for what no index holds, and no order has."""
        nothing = {
            "type": "simple",
            "jsonPath": "$.customer.id",
            "operatorType": "EQUALS",
            "value": "none",
        }
        url = f"{self._running.url}/search/direct/order/1"
        script = f"while :; do curl -s -o /dev/null {url} -d '{json.dumps(nothing)}'; done"
        with subprocess.Popen(["sh", "-c", script], start_new_session=True) as scanner:
            try:
                return rate()
            finally:
                os.killpg(scanner.pid, 15)

    def _plan(self) -> dict[str, float]:
        replayed, cpu_before = [], self._running.cpu_s()
        peak = self._peak_mb(
            lambda: replayed.append(
                self._call("POST", f"{_PATH}/plan", workload.workflow()).json()["replay"]
            )
        )
        if any(replayed[0]["counts"].values()) or replayed[0]["entities"] != len(self._ids):
            raise SystemExit(f"the replay was not whole and the same: {replayed}")
        rate = replayed[0]["commands"] / (self._running.cpu_s() - cpu_before)
        return {"Plan, commands per CPU second": rate, "Memory during a plan, MB": peak}

    def _stream_all(self) -> None:
        seen, tail = 0, b""
        with self._client.stream("GET", f"/entity/order/1?pageSize={len(self._ids)}") as response:
            for chunk in response.iter_bytes():
                seen, tail = seen + (tail + chunk).count(b'"ENTITY"'), (tail + chunk)[-7:]
        if seen != len(self._ids):
            raise SystemExit(f"the list had {seen} of {len(self._ids)} orders")

    def _restart_s(self) -> float:
        """Until a write and a list have been served."""
        began = time.monotonic()
        with self._server() as server:
            httpx.post(
                f"{server.url}/entity/JSON/written/1", content=workload.ORDER
            ).raise_for_status()
            httpx.get(f"{server.url}/entity/order/1").raise_for_status()
            server.process.kill()
            return time.monotonic() - began

    def _rebuild(self) -> dict[str, float]:
        began, records = time.monotonic(), self._records()
        command = [sys.executable, "-m", "waystate_cli", "rebuild", *self._options]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return {"Rebuild, records/s": records / (time.monotonic() - began)}

    def _peak_mb(self, work: Callable[[], object]) -> float:
        peak = 0.0
        with ThreadPoolExecutor() as pool:
            working = pool.submit(work)
            while not working.done():
                peak = max(peak, self._running.megabytes() or 0)
                time.sleep(0.05)
        working.result()
        return peak

    def _bytes(self) -> int:
        if self._database:
            return self._ask("SELECT pg_database_size(current_database())")
        return (
            sum(
                self._ask("SELECT * FROM pragma_page_count", name)
                - self._ask("SELECT * FROM pragma_freelist_count", name)
                for name in ("log", "views")
            )
            * 4096
        )

    def _records(self) -> int:
        return self._ask(
            f"SELECT max({'notification_id' if self._database else 'rowid'}) FROM waystate_log"
        )

    def _ask(self, sql: str, file: str = "log") -> int:
        connection: Any = (
            psycopg.connect(self._database)
            if self._database
            else sqlite3.connect(f"{self._folder}/{file}.db")
        )
        with closing(connection):
            return int(connection.execute(sql).fetchone()[0])

    def _ms(self, read: Callable[[int], object]) -> float:
        number, began = self._random.randrange(len(self._ids) - 50), time.perf_counter()
        read(number)
        return (time.perf_counter() - began) * 1000

    def _search(self, expected: int, subject: str, operator: str, value: Any) -> None:
        named = (
            {"type": "simple", "jsonPath": subject}
            if "$" in subject
            else {"type": "lifecycle", "field": subject}
        )
        condition = named | {"operatorType": operator, "value": value}
        if (
            found := self._call("POST", "/search/direct/order/1", condition).content.count(b"\n")
        ) != expected:
            raise SystemExit(f"{condition} found {found} orders, not {expected}")

    def _call(self, method: str, path: str, body: Any = None) -> httpx.Response:
        return self._client.request(method, path, json=body, timeout=None).raise_for_status()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entities", type=int, default=1_000_000)
    parser.add_argument("--database", help="an empty PostgreSQL database, in place of SQLite")
    options = parser.parse_args()
    sizes = (options.entities // 10, options.entities)
    with servers.folder() as folder, servers.floor() as floor:
        store = Store(folder, options.database)
        small, large = (store.figures_at(size, floor) for size in sizes)
    name = "PostgreSQL" if options.database else "SQLite"
    print(f"| {name} | {sizes[0]:,} | {sizes[1]:,} | Ratio |\n|---|--:|--:|--:|")
    for row in small:
        cells = (
            f"{value:,.{2 if value < 50 else 0}f}"
            for value in (small[row], large[row], large[row] / small[row])
        )
        print(f"| {row} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
