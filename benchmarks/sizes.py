"""Shows whether a write costs more for a larger entity, a larger workflow or a longer history."""

import json
import statistics
from collections.abc import Callable
from functools import partial

import httpx
import servers
import workload


def _cpu_us(server: servers.Server, client: httpx.Client, work: Callable[[], float]) -> float:
    """The server's, with its views, for each unit of the work."""
    before, units = server.cpu_s(), work()
    server.catch_up(client)
    return (server.cpu_s() - before) / units * 1e6


def _of_size(client: httpx.Client, model: str, kilobytes: int) -> float:
    order = json.loads(workload.ORDER)
    body = json.dumps(order | {"lines": order["lines"] * 11 * kilobytes}, separators=(",", ":"))
    for _ in range(count := 4000 // kilobytes):
        created = client.post(f"/entity/JSON/{model}/1", content=body).raise_for_status().json()
        client.put(
            f"/entity/JSON/{created[0]['entityIds'][0]}/APPROVE", content=body
        ).raise_for_status()
    return 2 * count * len(body) / 1000


def _with_states(client: httpx.Client, count: int) -> str:
    definition = workload.workflow()
    states = definition["workflows"][0]["states"]
    names = ["APPROVED", *(f"S{number}" for number in range(count - len(states)))]
    for name, following in zip(names, [*names[1:], "APPROVED"], strict=True):
        states[name] = {"transitions": [{"name": "ON", "next": following, "manual": True}]}
    return workload.define(client, definition)


def _with_history(client: httpx.Client, model: str, changes: int) -> str:
    [entity_id] = client.post(f"/entity/JSON/{model}/1", content=workload.ORDER).json()[0][
        "entityIds"
    ]
    update = {"type": "update", "entityId": entity_id, "data": json.loads(workload.ORDER)}
    for _ in range(changes // 100):
        client.post(
            "/waystate/commands", json={"type": "batch", "commands": [update] * 100}
        ).raise_for_status()
    return str(entity_id)


def _get_and_update(client: httpx.Client, entity_id: str) -> float:
    for _ in range(200):
        client.get(f"/entity/{entity_id}").raise_for_status()
        client.put(f"/entity/JSON/{entity_id}", content=workload.ORDER).raise_for_status()
    return 200


def main() -> None:
    with servers.embedded() as server, servers.client(server) as client:
        model = workload.define(client, workload.workflow())

        def writes(to: str) -> float:
            return workload.lifecycle(server, to, 1).count

        rows: dict[str, list[Callable[[], float]]] = {
            "A KB of an entity of 100 KB, and of 1 MB": [
                partial(_of_size, client, model, n) for n in (100, 1000)
            ],
            "A write with 10 states, and with 1,000": [
                partial(writes, _with_states(client, n)) for n in (10, 1000)
            ],
            "A get and an update after 100 changes, and after 100,000": [
                partial(_get_and_update, client, _with_history(client, model, n))
                for n in (100, 100_000)
            ],
        }
        print("| CPU µs for | Small | Large | Ratio |\n|---|--:|--:|--:|")
        for name, both in rows.items():
            rounds = [[_cpu_us(server, client, work) for work in both] for _ in range(9)]
            small, large = map(statistics.median, zip(*rounds, strict=True))
            print(
                f"| {name} | {small:,.0f} | {large:,.0f} | {statistics.median(b / a for a, b in rounds):.2f} |"
            )


if __name__ == "__main__":
    main()
