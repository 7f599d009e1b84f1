"""Workers that ask for tasks at the same time."""

import asyncio

import pytest

from tests.storage.driver import MODEL
from tests.storage.test_state_tasks import limited, one_task
from waystate.log import task_leases
from waystate.log.database import Unavailable
from waystate.log.event_log import PAGE_BYTES
from waystate.messages.ids import DEFAULT_TENANT
from waystate_gateway.long_polls import Ability, LongPolls

ANY = Ability(DEFAULT_TENANT, frozenset(), frozenset())


async def polls_of(busy, flow, tasks, **data):
    await busy.define(flow)
    await asyncio.gather(*(busy.send("create", model=MODEL, data=data) for _ in range(tasks)))
    polls = LongPolls(busy.log.database, lambda: busy.now, asyncio.Event())
    return lambda most, ability=ANY, lease_s=30: asyncio.create_task(
        polls.take(ability, most, 0, lease_s * 1_000_000, has_left=None)
    )


async def sizes(*polls):
    given = await asyncio.gather(*polls)
    ids = [lease.task_id for leases in given for lease in leases]
    assert len(ids) == len(set(ids))
    return [len(leases) for leases in given]


async def test_they_share_a_transaction_and_are_served_in_order(busy, monkeypatch):
    poll, asked, take = await polls_of(busy, one_task(), 10), [], task_leases.take
    monkeypatch.setattr(task_leases, "take", lambda *given: asked.append(given[3]) or take(*given))
    assert await sizes(poll(1), poll(5), poll(3), poll(4), poll(2)) == [1, 5, 3, 1, 0]
    assert asked == [15]


async def test_none_goes_empty_because_the_tasks_fill_more_than_a_page(busy):
    poll = await polls_of(busy, one_task(), 4, text="x" * (PAGE_BYTES // 2))
    assert await sizes(poll(3), poll(1), poll(3), poll(1)) == [2, 1, 1, 0]


async def test_together_they_stay_within_a_limit(busy):
    poll = await polls_of(busy, limited(concurrent=3), 10)
    assert await sizes(poll(2), poll(2), poll(2)) == [2, 1, 0]


async def test_each_has_its_own_lease_and_only_its_own_kind_of_task(busy):
    poll = await polls_of(busy, one_task(), 3)
    others = ANY._replace(tenant="other"), ANY._replace(names=frozenset(["ship"]))
    asking = [*(poll(1, other) for other in others), poll(1, lease_s=5), poll(2, lease_s=60)]
    assert await sizes(*asking) == [0, 0, 1, 2]
    await busy.jump(6)
    assert len(await busy.take()) == 1


async def test_one_that_has_left_is_given_nothing_and_holds_up_nobody(quick):
    poll = await polls_of(quick, one_task(), 3)
    leaving, staying = poll(2), poll(1)
    await asyncio.sleep(0)
    leaving.cancel()
    assert await sizes(staying) == [1]
    assert len(await quick.take()) == 2


async def test_all_are_told_of_an_outage_and_served_after_it(quick, monkeypatch):
    def fail(*_):
        raise Unavailable

    poll = await polls_of(quick, one_task(), 2)
    with monkeypatch.context() as patched:
        patched.setattr(task_leases, "take", fail)
        for one in (poll(1), poll(1)):
            with pytest.raises(Unavailable):
                await one
    assert await sizes(poll(1), poll(1)) == [1, 1]


async def test_what_was_taken_for_one_that_left_meanwhile_goes_back(busy, monkeypatch):
    poll, take, loop = await polls_of(busy, limited(concurrent=3), 3), task_leases.take, asyncio.get_running_loop()  # fmt: skip
    leaving = poll(3)
    with monkeypatch.context() as patched:
        patched.setattr(task_leases, "take", lambda *given: loop.call_soon_threadsafe(leaving.cancel) and take(*given))  # fmt: skip
        await asyncio.wait([leaving])
    assert leaving.cancelled()
    assert await sizes(poll(3)) == [3]
