"""The client, over HTTP and straight on Kafka."""

import asyncio
import uuid
from decimal import Decimal

import pytest

from tests.support.accounts import Account, Standing, accounts
from tests.support.definitions import manual, simple, workflow
from tests.support.processes import spare_port
from waystate import (
    Client,
    Conflict,
    Forbidden,
    Invalid,
    Model,
    NotFound,
    SyncClient,
    TransitionNotFound,
    Unavailable,
    Violation,
    WaystateError,
    WorkflowFailed,
)

NOBODY = str(uuid.UUID(int=7))


@pytest.fixture(params=["embedded", "cluster", "kafka"])
def options(request):
    site = request.getfixturevalue("embedded" if request.param == "embedded" else "cluster")
    return site.client_options if request.param == "kafka" else {"url": site.url}


@pytest.fixture
async def client(options):
    async with Client(**options) as client:
        yield client


@pytest.fixture
async def machine(client):
    machine = accounts()
    assert await client.import_workflows(machine, machine.definition()) == []
    return machine


@pytest.fixture
def bank(client, machine):
    return client.of(machine)


def deposit(account):
    account.balance += 1


async def test_an_entitys_life(bank):
    exact = Decimal("0.10000000000000000001")
    written = await bank.create(Account(balance=exact, note="a\u2028b"))
    found = await bank.get(written.id)
    assert found.data == Account(balance=exact, note="a\u2028b", standing=Standing.OPEN)
    assert (found.state, found.etag) == (Standing.OPEN, written.etag)
    assert [one.to for one in await bank.available(found.id)] == [Standing.FROZEN]
    assert await bank.validate(Account(balance=-1), id=found.id) == [
        Violation("balance", "is negative")
    ]
    assert await bank.validate(Account(), id=found.id) == []
    assert await bank.get(found.id) == found

    await bank.update(found.id, Account(), if_match=found.etag)
    best = await bank.highest_priority(found.id)
    assert (await bank.send(best.name, id=found.id)).state is Standing.CLOSED
    assert await bank.highest_priority(found.id) is None
    await bank.delete(found.id)
    assert await bank.state(found.id) is None
    assert await bank.modify_if_exists(found.id, deposit) is None


async def test_errors_have_types(client, bank):
    account = await bank.create(Account(balance=1), state=Standing.FROZEN)
    other = await bank.create(Account(balance=1))
    for error, call in [
        (NotFound, bank.get(NOBODY)),
        (NotFound, bank.modify(NOBODY, deposit)),
        (NotFound, client.of(Model("another")).get(account.id)),
        (NotFound, client.of(Model("another")).update(other.id, {"balance": 5})),
        (NotFound, client.of(Model("another")).delete(other.id)),
        (Conflict, bank.create(Account(), id=account.id)),
        (Conflict, bank.update(other.id, Account(), if_match=account.etag)),
        (Invalid, bank.update(account.id, Account())),
        (TransitionNotFound, bank.transition(account.id, Standing.CLOSED)),
        (WorkflowFailed, bank.transition(other.id, Standing.CLOSED)),
        (WaystateError, bank.get("not an id")),
    ]:
        with pytest.raises(WaystateError) as raised:
            await call
        assert raised.type is error, raised.value


async def test_racing_modifies_lose_nothing(bank):
    account = await bank.create(Account())
    await asyncio.gather(*(bank.modify(account.id, deposit) for _ in range(8)))
    assert (await bank.get(account.id)).data.balance == 8


async def test_a_command_id_takes_effect_once(bank):
    key = uuid.uuid4().hex
    first, again = await asyncio.gather(*(bank.create(Account(), command_id=key) for _ in range(2)))
    assert first == again
    with pytest.raises(Conflict, match="different command"):
        await bank.create(Account(balance=1), command_id=key)


async def test_a_transaction_commits_whole_or_not_at_all(client, machine, bank):
    source = await bank.create(Account(balance=5))

    async def move(amount):
        async with client.transaction() as writes:
            target = writes.create(machine, Account(balance=amount), id=targets[amount])
            writes.update(machine, source.id, Account(balance=5 - amount))
        return target

    targets = {amount: str(uuid.uuid4()) for amount in (6, 2)}
    with pytest.raises(Invalid, match="balance: is negative"):
        await move(6)
    assert await bank.state(targets[6]) is None
    assert (await bank.get(await move(2))).etag == (await bank.get(source.id)).etag


async def test_a_subscription_filters_and_resumes(client, machine, bank):
    async with bank.subscribe(effect="Frozen") as frozen, bank.subscribe() as everything:
        account = await bank.create(Account())
        for state in (Standing.FROZEN, Standing.OPEN, Standing.CLOSED):
            await bank.transition(account.id, state)
        change, first = await anext(frozen), await anext(everything)
    assert (change.source, change.data.standing) == (Standing.OPEN, Standing.FROZEN)
    assert (first.source, first.version) == (None, 1)
    for wanted, version in [
        ({}, 2),
        ({"state": Standing.OPEN}, 3),
        ({"transition": Standing.CLOSED}, 4),
    ]:
        async with bank.subscribe(after=first.position, **wanted) as changes:
            assert (await anext(changes)).version == version
    with pytest.raises(WaystateError, match=r"nowhere|Last-Event-ID"):
        await bank.subscribe(after="nowhere").__aenter__()


async def test_search_and_history(site):
    async with Client(site.url) as client:
        await client.import_workflows(machine := accounts(), machine.definition())
        bank = client.of(machine)
        ids = [(await bank.create(Account(balance=n))).id for n in (3, 1, 2, 4)]
        await bank.transition(ids[3], Standing.FROZEN)
        more_than_one = simple("$.balance", "GREATER_THAN", 1)
        found = await bank.search(more_than_one, state=Standing.OPEN, sort=["balance"])
        assert [entity.id for entity in found] == [ids[2], ids[0]]
        await bank.delete(ids[3])
        states = [change.state for change in await bank.history(ids[3])]
        assert states == [Standing.OPEN, Standing.FROZEN, None]


async def test_on_kafka_the_client_names_its_roles(cluster):
    model = Model(f"m{uuid.uuid4().hex[:8]}")
    async with (
        Client(**cluster.client_options) as clerk,
        Client(**cluster.client_options, roles=["boss"]) as boss,
    ):
        await clerk.import_workflows(model, workflow(NEW=[manual("SIGN", "DONE", roles=["boss"])]))
        entity = await clerk.of(model).create({})
        with pytest.raises(Forbidden, match='"boss"'):
            await clerk.of(model).transition(entity.id, "SIGN")
        assert (await boss.of(model).transition(entity.id, "SIGN")).state == "DONE"
        with pytest.raises(WaystateError, match="give the client a url"):
            await boss.of(model).search()


async def test_a_write_whose_answer_was_lost_is_not_made_twice(embedded):
    """The proxy passes each request on, and drops the first answer."""
    answers = []

    async def proxy(reader, writer):
        upstream, to_upstream = await asyncio.open_connection(
            "127.0.0.1", embedded.api.base_url.port
        )

        async def pass_on():
            while chunk := await reader.read(65536):
                to_upstream.write(chunk)

        passing = asyncio.create_task(pass_on())
        answers.append(await upstream.readuntil(b"}"))
        if len(answers) > 1:
            writer.write(answers[-1])
        passing.cancel()
        writer.close()
        to_upstream.close()

    model = await embedded.api.new_model(workflow(NEW=[]))
    server = await asyncio.start_server(proxy, "127.0.0.1", 0)
    async with server, Client(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}") as client:
        written = await client.of(Model(model)).create({})
    assert len(answers) == 2
    async with Client(embedded.url) as client:
        assert [entity.id for entity in await client.of(Model(model)).search()] == [written.id]


async def test_subscribers_and_writers_ride_out_a_crash(own_site):
    machine = accounts()
    async with Client(own_site.url) as client:
        await client.import_workflows(machine, machine.definition())
        bank = client.of(machine)
        async with bank.subscribe() as changes:
            ids = [(await bank.create(Account())).id]
            [gateway] = own_site.having("gateway")
            gateway.kill()
            writing = asyncio.create_task(bank.create(Account()))
            await own_site.start([gateway])
            ids += [(await writing).id, (await bank.create(Account())).id]
            assert [(await anext(changes)).entity_id for _ in ids] == ids


async def test_an_observer_that_never_reads_holds_up_no_write(embedded):
    async with Client(embedded.url) as client:
        await client.import_workflows(machine := accounts(), machine.definition())
        bank = client.of(machine)
        async with bank.subscribe() as changes:
            # More than the sockets between them can hold.
            ids = [(await bank.create(Account(note="x" * 2**20))).id for _ in range(20)]
            assert [(await anext(changes)).entity_id for _ in ids] == ids


@pytest.mark.parametrize("way", ["url", "kafka"])
def test_a_server_that_is_not_there_is_named(way):
    address = f"127.0.0.1:{spare_port()}"
    options = {"url": f"http://{address}"} if way == "url" else {"kafka": address}
    with (
        SyncClient(retry_for=0, **options) as client,
        pytest.raises(Unavailable, match=address) as raised,
    ):
        client.of(Model("m")).create({}, command_id="mine")
    assert raised.value.command_id == "mine"
