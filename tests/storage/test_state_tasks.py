"""A state's task: its queue, its leases, its limits and its undoing."""

import asyncio
from functools import partial

import pytest

from tests.storage.busy import task
from tests.storage.driver import MODEL
from tests.storage.test_guards import ADMIN, LATER, OTHER
from tests.support.charts import FAILED, FINAL, chart, internal, nest, on, parallel, state
from tests.support.definitions import manual, processor, validator
from waystate.log import task_leases, task_limits
from waystate.log.failed_work import Kind
from waystate.log.task_limits import Override
from waystate.messages.ids import DEFAULT_TENANT
from waystate.workflow.records.calls import Answer
from waystate.workflow.values.errors import Code
from waystate_engine.backlog import Backlog
from waystate_engine.task_runner import TaskRunner

ENDS = on("done", "OK", "DONE"), on("failed", "NO", "LOST"), manual("STOP", "STOPPED")


def one_task(*transitions, **config):
    return chart(WORK=task("pay", *(transitions or ENDS), **config), DONE=FINAL, LOST=FAILED, STOPPED=FINAL)  # fmt: skip


def limited(**limit):
    return one_task(limit={"name": "bank"} | limit)


def override(busy, **to):
    database = busy.log.database
    return database.write(lambda s: task_limits.override(s, database.dialect, DEFAULT_TENANT, "bank", Override(**to), busy.now))  # fmt: skip


async def test_parallel_tasks_and_a_client_do_not_overwrite_each_other(busy):
    flow = chart(BOTH=parallel(on("done", "JOIN", "DONE"), A=task("a"), B=task("b")), DONE=FINAL)
    entity = await busy.made(flow, log=[], meta={"gone": 1}, note="old")
    a, b = sorted(await busy.take(), key=lambda call: call.callee.name)
    await busy.do("patch", entityId=entity, data={"note": "new"})
    await busy.answer(a, log=["a"], meta={"a": None})
    assert await busy.states(entity) == ("A", "B")
    await busy.answer(b, log=["b"], meta={"gone": 1, "b": 2})
    assert await busy.data(entity) == {
        "log": ["a", "b"],
        "meta": {"a": None, "b": 2},
        "note": "new",
    }
    assert (await busy.states(entity), await busy.tables_with_waits()) == (("DONE",), [])


async def test_a_lease_that_runs_out_costs_no_retry(busy):
    entity = await busy.made(one_task())
    [first] = await busy.take(lease_s=5)
    await busy.jump(4)
    beat = partial(task_leases.heartbeat, tenant=DEFAULT_TENANT, task_id=first.task_id, now=busy.now, lease_us=None)  # fmt: skip
    assert await busy.log.database.write(beat) == busy.now + 5_000_000
    await busy.jump(4)
    assert await busy.take() == []
    await busy.jump(2)
    [again] = await busy.take()
    assert (again.task_id, again.failures) == (first.task_id, 0)
    await busy.answer(again)
    assert await busy.states(entity) == ("DONE",)
    assert (await busy.refusal("answer", taskId=first.task_id))[0] is Code.TASK_NOT_FOUND


async def test_it_is_retried_by_its_policy_and_then_fails(busy):
    entity, pauses = await busy.made(one_task(retryPolicy="LINEAR")), [0.5, 1, 1.5]
    for failures, pause in enumerate(pauses):
        [call] = await busy.take()
        assert call.failures == failures
        await busy.fail(call)
        await busy.jump(pause - 0.01)
        assert await busy.take() == []
        await busy.jump(0.01)
    await busy.fail(*await busy.take())
    assert await busy.states(entity) == ("LOST",)


async def test_a_failure_that_nothing_takes_is_failed_work_and_a_retry_starts_it_again(busy):
    entity = await busy.made(one_task(on("done", "OK", "DONE"), retryPolicy="FIXED"))
    await busy.fail(*await busy.take(), "the card is stolen", retryable=False)
    [failed] = await busy.failed()
    assert (failed.kind, failed.error.message) == (Kind.WORK, '"pay" failed: the card is stolen')
    await busy.do("retry", entityId=entity)
    await busy.answer(*await busy.take())
    assert (await busy.states(entity), await busy.failed()) == (("DONE",), [])


@pytest.mark.parametrize("how", [("transition", {"transition": "STOP"}), ("delete", {})])
async def test_leaving_the_state_cancels_it(busy, how):
    entity = await busy.made(one_task())
    [call] = await busy.take()
    await busy.do(how[0], entityId=entity, **how[1])
    assert (await busy.refusal("answer", taskId=call.task_id))[0] is Code.TASK_NOT_FOUND
    assert await busy.tables_with_waits() == []


async def test_a_state_that_is_entered_again_has_a_new_task(quick):
    entity = await quick.made(one_task(*ENDS, manual("AGAIN", "WORK")))
    [old] = await quick.take()
    await quick.do("transition", entityId=entity, transition="AGAIN")
    [new] = await quick.take()
    assert (await quick.refusal("answer", taskId=old.task_id))[0] is Code.TASK_NOT_FOUND
    assert (await quick.answer(new)).state == "DONE"


async def test_an_answer_waits_for_a_suspended_step(busy):
    entity = await busy.made(one_task(*ENDS, internal("SIGN", LATER)))
    [call] = await busy.take()
    await busy.do("transition", entityId=entity, transition="SIGN")
    await busy.answer(call, paid=True)
    assert (await busy.states(entity), await busy.take()) == (("WORK",), [])
    await busy.do("answer", taskId=(await busy.entity(entity)).task.id, data={"signed": True})
    assert await busy.data(entity) == {"signed": True, "paid": True}
    assert await busy.states(entity) == ("DONE",)


async def test_an_answer_whose_transition_is_refused_is_kept_and_not_worked_again(quick):
    entity = await quick.made(one_task(on("done", "OK", "DONE", validators=[validator("data.fit")])), fit=False)  # fmt: skip
    await quick.answer(*await quick.take(), paid=True)
    await quick.jump(3600)
    [failed] = await quick.failed()
    assert (failed.entity_id, failed.error.code) == (entity, Code.VALIDATION_FAILED)
    assert await quick.take() == []


async def test_a_limit_holds_for_each_key(busy):
    await busy.define(limited(key="data.bank", concurrent=2))
    for bank in "xxxxy":
        await busy.another(bank=bank)
    first = await busy.take()
    assert sorted(bytes(call.entity.data)[-3:-2] for call in first) == [b"x", b"x", b"y"]
    assert await busy.take() == []
    answered, cancelled = (call for call in first if b'"x"' in bytes(call.entity.data))
    await busy.answer(answered)
    assert len(await busy.take()) == 1
    await busy.do("transition", entityId=cancelled.entity.id, transition="STOP")
    assert len(await busy.take()) == 1


async def test_the_tasks_that_lack_a_limits_key_share_one_count(quick):
    await quick.made(limited(key="data.bank", concurrent=1))
    await quick.another(bank=None), await quick.another(bank="a")
    assert len(await quick.take()) == 2


async def test_a_rate_is_kept_after_a_long_rest_too(busy):
    await busy.define(limited(perSecond=2))
    for _ in range(8):
        await busy.another()
    counts = []
    for seconds in (0, 0.49, 0.01, 3600, 0, 0.5):
        await busy.jump(seconds)
        counts.append(len(await busy.take(lease_s=86_400)))
    assert counts == [1, 0, 1, 1, 0, 1]


async def test_an_operator_pauses_and_changes_a_limit(busy):
    await busy.define(limited(concurrent=1))
    for _ in range(6):
        await busy.another()
    await override(busy, paused=True)
    await busy.another()
    assert await busy.take() == []
    await override(busy, concurrent=3)
    running = await busy.take()
    assert await busy.log.database.read(lambda s: task_limits.loads(s, DEFAULT_TENANT, busy.now)) == {"bank": (3, 4)}  # fmt: skip
    await override(busy)
    for call in running[:2]:
        await busy.answer(call)
    assert await busy.take() == []
    await busy.answer(running[2])
    assert len(await busy.take()) == 1


async def test_a_tenant_has_only_so_many_tasks(quick):
    quick.engine._around.backlog.tasks.most = 2
    await quick.define(one_task())
    for _ in range(2):
        await quick.another()
    refusal = await quick.refusal("create", model={"name": "m", "version": 1}, data={})
    assert refusal == (Code.TOO_MANY_REQUESTS, "the tenant has 2 queued tasks, which is as many as it may")  # fmt: skip


async def test_a_migration_keeps_a_running_task(quick):
    entity = await quick.made(one_task())
    [call] = await quick.take()
    flow = one_task()
    flow["states"]["PAYING"], flow["initialState"] = flow["states"].pop("WORK"), "PAYING"
    await quick.define(flow)
    await quick.do("migrate", entityId=entity, to="PAYING", **{"from": "WORK"}, **ADMIN)
    assert (await quick.take(), (await quick.answer(call)).state) == ([], "DONE")


TRIP = chart(
    BOOKING=nest(
        on("failed", "GIVE_UP", "UNDOING"),
        manual("CANCEL", "UNDOING"),
        NEW=state(manual("HOLD", "HOTEL", undo=processor("let-go"), set={"held": "true"})),
        HOTEL=task("hotel", on("done", "NEXT", "FLIGHT"), undo="cancel-hotel"),
        FLIGHT=task("flight", on("done", "NEXT", "BOOKED"), on("failed", "NO", "FULL"), undo="cancel-flight"),
        BOOKED=state(),
        FULL=FAILED,
    ),
    UNDOING=state(on("done", "UNDONE", "OFF"), compensate=True),
    OFF=FAILED,
)  # fmt: skip


async def at_the_flight(busy):
    entity = await busy.made(TRIP)
    await busy.do("transition", entityId=entity, transition="HOLD")
    await busy.answer(*await busy.take(), room=7)
    await busy.do("patch", entityId=entity, data={"room": 8})
    return entity, *await busy.take()


async def test_completed_steps_are_undone_newest_first_with_the_data_that_they_left(busy):
    entity, flight = await at_the_flight(busy)
    await busy.fail(flight)
    undone = []
    while calls := await busy.take():
        [call] = calls
        undone.append((call.callee.name, bytes(call.entity.data)))
        await busy.answer(call, **{call.callee.name: True})
    assert undone == [("cancel-hotel", b'{"held":true,"room":7}'), ("let-go", b'{"held":true}')]
    assert await busy.data(entity) == {
        "held": True,
        "room": 8,
        "cancel-hotel": True,
        "let-go": True,
    }
    assert (await busy.states(entity), await busy.tables_with_waits()) == (("OFF",), [])


async def test_an_undo_that_fails_stops_the_rest_until_a_retry(busy):
    entity, flight = await at_the_flight(busy)
    await busy.answer(flight)
    await busy.do("transition", entityId=entity, transition="CANCEL")
    await busy.answer(*await busy.take())
    await busy.fail(*await busy.take())
    [failed] = await busy.failed()
    assert failed.error.message == 'undoing "HOTEL" failed: "cancel-hotel" failed: no luck'
    assert await busy.take() == []
    await busy.do("retry", entityId=entity)
    for name in ("cancel-hotel", "let-go"):
        [call] = await busy.take()
        assert call.callee.name == name
        await busy.answer(call)
    assert await busy.states(entity) == ("OFF",)


async def test_with_nothing_to_undo_it_is_done_at_once(quick):
    entity = await quick.made(TRIP)
    assert (await quick.do("transition", entityId=entity, transition="CANCEL")).state == "OFF"


async def test_what_ends_while_an_entity_is_stranded_is_taken_after_its_migration(busy):
    def flow(idle):
        arrive = on("signal", "GOT", "HEARD", signal={"name": "s"}, set={"heard": "response.n"})
        every = {"model": "other", "each": "[1]", "output": {"kids": "response"}}
        hear = nest(LISTENING=state(arrive), HEARD=FINAL)
        return chart(ALL=parallel(WORK=task("pay"), HEAR=hear, KIDS=state(subflow=every), **{idle: state()}))  # fmt: skip

    await busy.define(chart(OPEN=state(manual("END", "DONE")), DONE=FINAL), OTHER)
    entity = await busy.made(flow("OLD"))
    await busy.define(flow("NEW"))
    await busy.do("transition", entityId=(await busy.children(entity))[0], transition="END")
    await busy.answer(*await busy.take(), paid=True)
    await busy.do("signal", name="s", data={"n": 1})
    await busy.jump(60)
    assert (await busy.data(entity), await busy.failed()) == ({}, [])
    await busy.do("migrate", entityId=entity, to="NEW", **{"from": "OLD"}, **ADMIN)
    assert await busy.data(entity) == {"paid": True, "heard": 1, "kids": [{}]}
    assert await busy.tables_with_waits() == []


async def test_a_retry_runs_for_the_user_who_began(quick):
    entity = await quick.made(one_task(on("done", "OK", "DONE")))
    [first] = await quick.take()
    await quick.fail(first)
    await quick.do("retry", entityId=entity, **ADMIN)
    [again] = await quick.take()
    assert (again.user, again.roles) == (first.user, first.roles)


async def test_another_users_retry_borrows_no_roles(quick):
    entity = await quick.made(one_task(on("done", "OK", "DONE")))
    await quick.fail(*await quick.take())
    await quick.do("retry", entityId=entity, user="eve")
    assert [(one.user, one.roles) for one in await quick.take()] == [("eve", ())]


async def test_a_failure_that_is_reported_twice_costs_one_retry(quick):
    entity = await quick.made(one_task(retryPolicy="FIXED"))
    [call] = await quick.take()
    for _ in range(5):
        await quick.fail(call)
    await quick.jump(0.5)
    assert (await quick.states(entity), [one.failures for one in await quick.take()]) == (("WORK",), [1])  # fmt: skip


class AnsweringLater:
    def __init__(self, meanwhile=None):
        self.meanwhile = meanwhile

    def count_for(self, _tenant, _callee):
        return 1

    async def perform(self, call, _sql, _tried):
        if self.meanwhile:
            await self.meanwhile(call)
        return Answer(later=True)

    def take_one(self, busy):
        return TaskRunner(
            busy.log.database, busy.engine, self, Backlog(), lambda: busy.now
        ).settle()


async def test_a_failure_that_comes_before_the_promise_to_answer_later_is_retried(busy):
    await busy.made(one_task(retryPolicy="FIXED"))
    await AnsweringLater(busy.fail).take_one(busy)
    await busy.jump(0.5)
    assert [one.failures for one in await busy.take()] == [1]


async def test_an_answer_that_was_promised_times_out_on_time(quick):
    entity = await quick.made(one_task(responseTimeoutMs=1000))
    for seconds in (0, 1):
        await quick.jump(seconds)
        await AnsweringLater().take_one(quick)
    assert await quick.states(entity) == ("LOST",)


async def test_a_task_is_given_out_though_it_was_queued_with_one_that_is_held_back(busy):
    steps = {"A": state(manual("GO", "B", undo=processor("pay"))), "B": state()}
    await busy.define(chart(**steps), OTHER)
    await busy.made(chart(WORK=task("other", *ENDS), DONE=FINAL, LOST=FAILED, STOPPED=FINAL))
    [other] = await busy.take()
    await busy.define(one_task())
    commands = [
        {"type": "transition", "entityId": other.entity.id, "transition": "STOP"},
        {"type": "create", "model": OTHER, "data": {}, "transition": "GO"},
        {"type": "create", "model": MODEL, "data": {}},
    ]
    await busy.do("batch", commands=commands)
    assert [one.callee.name for one in await busy.take()] == ["pay"]


UNDOING_TWICE = chart(
    NEW=state(manual("BOOK", "BOOKED", undo=processor("refund", retryPolicy="FIXED"))),
    BOOKED=state(manual("CANCEL", "UNDOING")),
    UNDOING=state(on("done", "UNDONE", "OFF", validators=[validator("data.fit")]), manual("PAUSE", "BOOKED"), compensate=True),
    OFF=FINAL,
)  # fmt: skip


async def undoing(busy):
    entity = await busy.made(UNDOING_TWICE, fit=False)
    for name in ("BOOK", "CANCEL"):
        await busy.do("transition", entityId=entity, transition=name)
    return entity, *await busy.take()


async def test_an_undo_whose_answer_had_to_wait_is_not_run_again(busy):
    entity, refund = await undoing(busy)
    await busy.answer(refund, refunded=True)
    await busy.jump(1)
    await busy.do("merge", entityId=entity, transition="PAUSE", data={"fit": True})
    await busy.do("transition", entityId=entity, transition="CANCEL")
    assert (await busy.take(), await busy.states(entity)) == ([], ("OFF",))
    assert (await busy.data(entity))["refunded"]


async def test_a_failure_that_races_the_end_of_the_undoing_does_not_set_it_going(busy):
    entity, refund = await undoing(busy)
    await asyncio.gather(
        busy.send("answer", taskId=refund.task_id, error={"message": "no"}),
        busy.send("transition", entityId=entity, transition="PAUSE"),
    )
    await busy.jump(60)
    assert await busy.take() == []


async def test_a_worker_with_short_leases_does_not_keep_looking_at_a_full_limit(quick):
    await quick.made(limited(concurrent=1))
    await quick.take(lease_s=30)
    await quick.another()
    assert await quick.take(lease_s=0.001) == []
    [queue] = await quick.log.database.read(task_leases.queues)
    assert queue.due == quick.now + 30_000_000
