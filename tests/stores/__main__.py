import asyncio
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.stores import HERE
from tests.support.api import ok
from tests.support.definitions import manual, processor, timer, workflow
from tests.support.flows import Domain, flow, go, mapping, state
from tests.support.site import Site
from waystate.log.migrations import FORMAT_VERSION

CENTURY_MS = 99 * 365 * 86_400_000
TICKET = workflow(
    OPEN=[
        manual("SNOOZE", "SNOOZED", timer("WAKE", CENTURY_MS)),
        manual("BREAK", "BROKEN", processor("absent", type="internalized")),
    ],
    SNOOZED=[manual("WAKE", "OPEN")],
) | {"faults": True}


async def fill(api):
    """Writes a record of every type, and returns the paths that show them."""
    ok(await api.import_workflows("ticket", TICKET))
    ok(await api.post("/model/import/JSON/SAMPLE_DATA/ticket/1", json={"n": 1.5}))
    unique = {"uniqueKeys": [{"id": "n", "fields": ["$.n"]}]}
    ok(await api.put("/model/ticket/1/unique-keys", json=unique))
    ok(await api.put("/model/ticket/1/lock"))
    ok(await api.try_create("ticket", {"n": 0.5}, headers={"Idempotency-Key": "first"}))
    snoozed, faulted, deleted = [await api.create("ticket", {"n": n}) for n in (1, 2, 3)]
    ok(await api.fire(snoozed, "SNOOZE", {"n": 1}))
    await api.fire(snoozed, "UNKNOWN", {"n": 1})
    ok(await api.fire(faulted, "BREAK", {"n": 2}))
    ok(await api.delete(f"/entity/{deleted}"))
    shop = Domain(api, "shop")
    await shop.publish("extensions", "hello", {"type": 1, "scope": 3, "task": mapping(a="1")})
    await shop.publish("flows", "pay", flow(state("new", go("again", "new"))))
    await shop.start("pay", {"amount": 12}, key="K", tags=["vip"])
    message = ok(await api.post("/message/new/s", json={"payload": "hi"}))[0]["entityIds"][0]
    return [
        "/entity/ticket/1",
        "/model/ticket/1/workflow/export",
        *(f"/audit/entity/{entity}" for entity in (snoozed, faulted, deleted)),
        shop.path("pay", "K"),
        f"/message/{message}",
    ]


async def main():
    with TemporaryDirectory() as folder:
        async with Site(Path(folder)).running() as site:
            answers = {path: ok(await site.api.get(path)) for path in await fill(site.api)}
        with closing(sqlite3.connect(site.sqlite_file)) as log:
            dump = "\n".join(log.iterdump())
    for suffix, text in (("sql", dump), ("json", json.dumps(answers))):
        with (HERE / f"format-{FORMAT_VERSION}.{suffix}").open("x") as file:
            file.write(text + "\n")


asyncio.run(main())
