"""Machines whose hooks run on a remote worker."""

import asyncio
import uuid
from contextlib import AsyncExitStack

import pytest

from tests.support.accounts import Account, Standing, accounts
from waystate import Client, Invalid, Key, NotFound, Violation, WorkflowFailed
from waystate.background import running


@pytest.fixture
async def client(site):
    async with Client(site.url) as client:
        yield client


@pytest.fixture
async def deploy(site, client):
    async def deploy(machine):
        await stack.enter_async_context(running(machine.worker.serve(site.dispatchers[0])))
        path = f"/model/{machine._key.name}/1/workflow/export"
        while (await site.api.get(path)).status_code != 200:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        return client.of(machine)

    async with AsyncExitStack() as stack:
        yield deploy


async def test_hooks_run_in_order_and_share_a_context(deploy):
    machine, seen = accounts(), []
    modify = machine.modify()

    @modify.on_commit
    def last(event):
        seen.append(("commit", event.context["change"]))
        event.data.note += "!"

    @modify.on_validate
    async def second(event):
        seen.append(("validate", event.data.note))
        event.require(event.context["change"] < 100, "is too much at once", field="balance")
        event.require(event.data.balance != 500, "is unlucky", field="balance")

    @modify.on_event
    def first(event):
        event.context["change"] = event.data.balance - event.old.balance
        event.data.note = f"{event.name[-6:]} by {event.user}"

    bank = await deploy(machine)
    account = await bank.create(Account(balance=1))
    assert await bank.validate(Account(balance=500), id=account.id) == [
        Violation("balance", "is too much at once"),
        Violation("balance", "is unlucky"),
    ]
    assert await bank.validate(Account(balance=2), id=account.id) == []
    await bank.update(account.id, Account(balance=3))
    assert seen == [("validate", "MODIFY by anonymous")] * 3 + [("commit", 2)]
    assert (await bank.get(account.id)).data.note == "MODIFY by anonymous!"


async def test_a_hooks_writes_commit_with_its_transition_or_not_at_all(deploy):
    machine, mirrors = accounts(), accounts()
    mirrors.transition(Standing.FROZEN, Standing.CLOSED, automatic=True)
    mirror_id = str(uuid.uuid4())

    @machine.modify().on_commit
    def copy(event):
        event.writes.create(mirrors, Account(note=event.entity_id), state=Standing.FROZEN)
        event.writes.update(mirrors, mirror_id, Account(balance=10 - event.data.balance))

    bank, others = await deploy(machine), await deploy(mirrors)
    account = await bank.create(Account())
    with pytest.raises(NotFound, match=f"the write to entity {mirror_id} failed"):
        await bank.update(account.id, Account(balance=1))
    await others.create(Account(), id=mirror_id)
    with pytest.raises(Invalid, match="is negative"):
        await bank.update(account.id, Account(balance=11))
    assert (len(await others.search()), (await bank.get(account.id)).etag) == (1, account.etag)

    written = await bank.update(account.id, Account(balance=4))
    found = {(one.state, one.data.balance, one.etag) for one in await others.search()}
    assert found == {(Standing.OPEN, 6, written.etag), (Standing.CLOSED, 0, written.etag)}


async def test_many_writes_to_one_other_entity_all_arrive(deploy):
    machine, total_id = accounts(), str(uuid.uuid4())

    @machine.insert().on_commit
    def report(event):
        if event.entity_id != total_id:
            event.writes.update(machine, total_id, Account(note=event.entity_id))

    bank = await deploy(machine)
    await bank.create(Account(), id=total_id)
    made = await asyncio.gather(*(bank.create(Account()) for _ in range(20)))
    notes = [change.data.note for change in await bank.history(total_id)]
    assert sorted(notes[1:]) == sorted(one.id for one in made)


async def test_writes_that_never_end_are_stopped(deploy):
    machine = accounts()
    machine.insert().on_commit(lambda event: event.writes.create(machine, Account()))
    bank = await deploy(machine)
    with pytest.raises(WorkflowFailed, match="over 10 levels"):
        await bank.create(Account())
    assert await bank.search() == []


async def test_a_hook_may_read_its_entity_and_is_told_that_it_cannot_write_to_it(deploy):
    machine = accounts()

    @machine.state(Standing.FROZEN).on_commit
    async def meddle(event):
        assert await bank.state(event.entity_id) is Standing.OPEN
        await bank.update(event.entity_id, Account())

    machine.modify().on_commit(lambda event: event.transaction())
    machine.state(Standing.CLOSED).on_commit(lambda event: bank.delete(Key("K")))
    bank = await deploy(machine)
    account = await bank.create(Account(), key="K")
    with pytest.raises(WorkflowFailed, match="is waiting for this very function"):
        await bank.transition(account.id, Standing.CLOSED)
    with pytest.raises(WorkflowFailed, match="is waiting for this very function"):
        await bank.transition(account.id, Standing.FROZEN)
    with pytest.raises(WorkflowFailed, match="serve --app"):
        await bank.update(account.id, Account())
