"""Drives the order lifecycle against the floor and against Waystate, and prints one table."""

import argparse
import time
import uuid
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import httpx
import servers
from load import load
from servers import Server

_HERE = Path(__file__).parent
_ORDER = (_HERE / "order.json").read_text().strip()


@dataclass(frozen=True)
class Result:
    writes_per_s: float
    median_ms: float
    p99_ms: float
    cpu_us: float | None
    ready_s: float | None
    idle_mb: float | None
    loaded_mb: float | None


def measure(server: Server, *, is_floor: bool, seconds: int, clients: int) -> Result:
    model = f"order-{uuid.uuid4().hex[:8]}"
    time.sleep(1)
    idle_mb = server.megabytes()
    with httpx.Client(base_url=server.url, timeout=120) as client:
        if not is_floor:
            _define_order(client, model)
        cpu_before = server.cpu_s()
        done = load(server.url, "lifecycle.lua", [model, _ORDER], seconds, clients)
        began = time.monotonic()
        if not is_floor:
            _wait_for_views(client, model)
        elapsed = done.seconds + time.monotonic() - began
    return Result(
        done.writes / elapsed,
        done.median_ms,
        done.p99_ms,
        (server.cpu_s() - cpu_before) / done.writes * 1e6 or None,
        server.ready_s,
        idle_mb,
        server.megabytes(),
    )


def _define_order(client: httpx.Client, model: str) -> None:
    json_body = {"Content-Type": "application/json"}
    workflow = (_HERE / "order-workflow.json").read_bytes()
    url = f"/model/{model}/1/workflow/import"
    client.post(url, content=workflow, headers=json_body).raise_for_status()
    if client.post(f"/entity/JSON/{model}/1", content=_ORDER, headers=json_body).is_error:
        # Cyoda wants a locked model.
        url = f"/model/import/JSON/SAMPLE_DATA/{model}/1"
        client.post(url, content=_ORDER, headers=json_body).raise_for_status()
        client.put(f"/model/{model}/1/lock").raise_for_status()


def _wait_for_views(client: httpx.Client, model: str) -> None:
    """A read waits for every write before it. This one also shows that the lifecycle ran."""
    page = client.get(f"/entity/{model}/1", params={"pageSize": 10}).raise_for_status().json()
    if "APPROVED" not in {entity["meta"]["state"] for entity in page}:
        raise SystemExit("none of the first orders was approved")


def _print_table(results: dict[str, Result]) -> None:
    def cell(value: float | None, digits: int = 0) -> str:
        return "-" if value is None else f"{value:,.{digits}f}"

    print("| | Writes/s | Of the floor | Median ms | p99 ms | CPU µs/write", end=" ")
    print("| Ready s | Idle MB | Loaded MB |\n|---" + "|--:" * 8 + "|")
    for name, r in results.items():
        share = f"{r.writes_per_s / results['Floor'].writes_per_s:.0%}"
        times = (cell(r.median_ms, 1), cell(r.p99_ms, 1), cell(r.cpu_us), cell(r.ready_s, 2))
        cells = (name, cell(r.writes_per_s), share, *times, cell(r.idle_mb), cell(r.loaded_mb))
        print(f"| {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--url",
        action="append",
        default=[],
        help="also measure the server here, such as http://127.0.0.1:8080/api; may be repeated",
    )
    parser.add_argument("--seconds", type=int, default=15)
    parser.add_argument("--clients", type=int, default=64)
    options = parser.parse_args()
    sides: dict[str, AbstractContextManager[Server]] = {
        "Floor": servers.floor(),
        "Waystate, embedded": servers.embedded(),
        **{url: nullcontext(Server(url.rstrip("/"))) for url in options.url},
    }
    results = {}
    for name, side in sides.items():
        with side as server:
            results[name] = measure(
                server, is_floor=name == "Floor", seconds=options.seconds, clients=options.clients
            )
    _print_table(results)


if __name__ == "__main__":
    main()
