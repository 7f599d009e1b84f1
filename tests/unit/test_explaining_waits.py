"""What `explain`, `simulate` and `plan` make of tasks, children, votes, signals and undoing."""

import json

import pytest
from msgspec.structs import replace

from tests.support.waiting_definitions import TRIP_DATA, on, trip, with_, with_transition
from tests.unit.runner import Runner, raw
from waystate.insight.explanation import explain
from waystate.insight.replay import Replay
from waystate.insight.simulation import read_scenario, simulate
from waystate.insight.waiting import Counted, Details, Queued
from waystate.workflow.records.calls import NO_DATA
from waystate.workflow.records.entity import ModelKey
from waystate.workflow.records.outcomes import Change
from waystate.workflow.records.waits import Arrival
from waystate.workflow.run import runs
from waystate.workflow.values import document, times
from waystate.workflow.values.errors import Code, Failure, Refused

NO = Failure.of(Code.WORKFLOW_FAILED, "there is no room")


class Journey:
    """One entity's history."""

    def __init__(self, flow=None, *steps):
        self.runner, self.records, self.now = Runner(flow or trip()), [], 10**15
        self.runner.context.clock = lambda: self.now
        self._keep(self.runner.create(**TRIP_DATA))
        for step in steps:
            step(self)

    def do(self, function, *arguments, user="u", roles=()):
        self.runner.context = replace(self.runner.context, user=user, roles=roles)
        self._keep(self.runner.run(function, self.entity, *arguments))

    def explained(self, **details):
        return explain(
            self.runner.context, self.runner.definitions, self.entity, Details(**details)
        )

    def waits(self, **details):
        return [(one.kind, one.message) for one in self.explained(**details).waits]

    def reasons(self):
        found = self.explained().transitions
        return {one.name: [reason.message for reason in one.reasons] for one in found}

    def parting(self, candidate):
        replay = Replay(replace(self.runner.context), Runner(candidate).definitions)
        for record in self.records:
            replay.take(record)
        replay.end(self.now + 1)
        found = replay.parting
        assert found or replay.replayed == len(self.records)
        return found and (found.kind, found.command, found.was, found.would)

    def _keep(self, record):
        self.records.append(record)
        if isinstance(record, Change):
            self.entity = record.entity


def vote(user, *roles, approves=True):
    return lambda journey: journey.do(runs.vote, approves, user=user, roles=roles)


def end(state, error=None, result=NO_DATA):
    return lambda journey: journey.do(runs.end_work, state, result, error)


def remind(journey):
    journey.now = journey.entity.timers[0].due
    journey.do(runs.fire, journey.entity.timers)


def land(journey):
    journey.do(runs.signal, Arrival("landed", "LH1", raw({"gate": 7})), roles=("airline",))


def redo(journey):
    journey.do(runs.redo)


APPROVED = (vote("ann"), vote("kim", "boss"))
AWAY = (*APPROVED, end("BOOKING"), end("PACKING"))
UNDOING = (*APPROVED, end("BOOKING", result=raw({"room": 1})), end("PACKING", NO))
HOME = (remind, remind, vote("eve"), *AWAY, land)
UNDONE = (*UNDOING, end("UNDOING", NO), redo, end("UNDOING"), end("UNDOING"))


def test_whose_votes_are_missing():
    others = 'or anyone with the role "boss", but not from "eve"'
    journey = Journey()
    assert journey.waits()[1] == ("approval", f'2 votes, from "ann" or "bob", {others}')
    vote("ann")(journey)
    assert journey.waits()[1][1] == f'1 more vote of 2, from "bob", {others}; "ann" has approved'
    assert journey.reasons() == {
        "APPROVED": ['"REVIEW" is not done: it has 1 of 2 votes'],
        "REJECTED": ['"REVIEW" has not failed'],
        "REMIND": [],
    }


def test_the_next_firing_of_a_repeating_timer():
    journey = Journey(None, remind)
    timer = journey.explained().waits[0]
    assert timer.message == 'the timer of "REMIND" (every 2 days), for firing 2 of 2'
    assert timer.due == times.to_text(10**15 + 4 * 86_400 * 10**6)
    remind(journey)
    assert journey.reasons()["REMIND"] == ["its timer has fired"]
    monthly = {"cron": "0 9 1 * *", "zone": "Europe/Berlin"}
    timer = Journey(with_transition("REVIEW", 2, schedule=monthly)).explained().waits[0]
    assert timer.message == 'the timer of "REMIND" (cron 0 9 1 * * Europe/Berlin), for firing 1'
    assert timer.due.startswith("2001-10-01T07:00:00")


@pytest.mark.parametrize(
    ("queued", "said"),
    [
        (Queued(stage="queued"), "which is queued for a worker"),
        (
            Queued(stage="queued", tags=("eu", "refs")),
            'which is queued for a worker with the tags "eu" and "refs"',
        ),
        (Queued(stage="queued", failures=1), "which is queued for try 2"),
        (Queued(stage="running", last_failure="before it was held back"), "which is running"),
        (
            Queued(stage="pausing", failures=2, last_failure='"no luck"'),
            'which is pausing before try 3; try 2 failed: "no luck"',
        ),
        (Queued(stage="running", failures=2), "which is running in try 3"),
        (Queued(stage="pausing", failures=1), "which is pausing before try 2"),
        (Queued(stage="answered"), "whose answer has come and could not be taken yet"),
        (
            Queued(stage="queued", limit="bank", concurrent=4, per_second=0.5),
            'which is queued for a worker, within the limit "bank" of 4 at once and 0.5 a second',
        ),
        (
            Queued(stage="queued", limit="bank", concurrent=4, running=4),
            'which is held by the limit "bank" of 4 at once, as 4 are running',
        ),
        (
            Queued(stage="queued", limit="bank", concurrent=4, per_second=0.5, next_start=1),
            'which is held by the limit "bank" of 0.5 a second',
        ),
        (
            Queued(stage="queued", limit="bank", is_paused=True),
            'which is held by the paused limit "bank"',
        ),
    ],
)
def test_where_a_task_stands(queued, said):
    journey = Journey(None, *APPROVED)
    tasks = {journey.entity.work[0].id: queued}
    assert journey.waits(tasks=tasks) == [("task", f'the task "book", {said}')]
    assert journey.reasons()["BOOKED"] == ['"BOOKING" is not done: its task has not ended']


def test_how_far_the_children_have_got():
    journey = Journey(None, *APPROVED, end("BOOKING"))
    assert journey.waits(children={journey.entity.work[0].id: Counted(3, 1, 1)}) == [
        ("children", "2 of its 3 children: 3 started, 1 done, 1 failed")
    ]


def test_which_signal_is_awaited():
    journey = Journey(None, *AWAY)
    said = 'the signal "landed" with the value "LH1" from a sender with the role "airline"'
    assert journey.waits() == [("signal", said)]
    [transition] = journey.explained().transitions
    assert (transition.trigger, transition.can_fire) == ("signal", False)
    assert journey.reasons() == {"LAND": [f"it waits for {said}"]}
    journey.runner.define(with_transition("AWAY", 0, name="ARRIVE"))
    assert journey.reasons() == {"ARRIVE": ["its signal is not awaited"]}


def test_which_undo_is_running_and_one_that_has_failed():
    journey = Journey(None, *UNDOING)
    said = 'the undoing of "BOOKING", with 1 more step to follow, by the task "unbook"'
    assert journey.waits() == [("undo", said)]
    end("UNDOING")(journey)
    assert journey.waits()[0][1].startswith('the undoing of "APPROVED", its last step, by')
    end("UNDOING", NO)(journey)
    said = 'a retry of its undoing, as undoing "APPROVED" failed: there is no room'
    assert journey.waits() == [("undo", said)]
    assert journey.reasons() == {"UNDONE": ['"UNDOING" has failed']}


def simulated(*fire, flow=None):
    runner = Runner(flow or trip())
    scenario = read_scenario(json.dumps({"data": TRIP_DATA, "fire": fire}).encode())
    return simulate(runner.context, runner.definitions, ModelKey("m", 1), scenario)


VOTES = ({"approve": "REVIEW"}, {"approve": "REVIEW"})
BOOKED = (*VOTES, {"end": "BOOKING", "data": {"room": 12}})


def test_a_simulation_goes_all_the_way():
    landed = {"signal": "landed", "data": {"gate": 7}, "roles": ["airline"]}
    found = simulated("REMIND", *BOOKED, {"end": "PACKING"}, landed)
    assert [(step.command, step.state) for step in found.steps] == [
        ("create", "REVIEW"),
        ("REMIND", "REVIEW"),
        ("ann approves REVIEW", "REVIEW"),
        ("bob approves REVIEW", "BOOKING"),
        ("end of BOOKING", "PACKING"),
        ("end of PACKING", "AWAY"),
        ("signal landed", "HOME"),
    ]
    assert document.loads(found.data) == TRIP_DATA | {"steps": 2, "room": 12, "gate": 7}
    assert (found.status, found.waits) == ("C", [])


def test_a_simulated_timer_repeats_until_it_has_fired_all_its_times():
    first, second = (simulated(*["REMIND"] * n).timers["REMIND"] for n in (0, 1))
    assert (first[:10], second[:10]) == ("1970-01-03", "1970-01-05")
    assert simulated("REMIND", "REMIND").timers == {}


@pytest.mark.parametrize(
    ("firing", "state", "code"),
    [
        ({"reject": "REVIEW"}, "OFF", None),
        ({"reject": "REVIEW", "user": "kim", "roles": ["boss"]}, "OFF", None),
        ({"reject": "REVIEW", "roles": ["boss"]}, "OFF", None),
        ({"reject": "REVIEW", "roles": ["clerk"]}, "REVIEW", Code.FORBIDDEN),
        ({"reject": "REVIEW", "user": "kim"}, "REVIEW", Code.FORBIDDEN),
        ({"approve": "REVIEW", "user": "eve", "roles": ["boss"]}, "REVIEW", Code.FORBIDDEN),
        ({"approve": "AWAY"}, "REVIEW", Code.APPROVAL_NOT_FOUND),
        ({"signal": "misspelt"}, "REVIEW", Code.TRANSITION_NOT_FOUND),
    ],
)
def test_simulated_votes(firing, state, code):
    found = simulated(firing)
    assert (found.state, found.steps[-1].error and found.steps[-1].error.code) == (state, code)


def test_voters_are_made_up_once_the_named_ones_have_voted():
    found = simulated(*[{"approve": "REVIEW"}] * 4, flow=with_("REVIEW", "approval", need=4))
    voters = [step.command.removesuffix(" approves REVIEW") for step in found.steps[1:]]
    assert (voters, found.state) == (["ann", "bob", "voter 1", "voter 2"], "BOOKING")


def test_a_simulated_signal_needs_the_awaited_value():
    away, sent = (*BOOKED, {"end": "PACKING"}), {"signal": "landed", "data": {"gate": 1}}
    assert simulated(*away, sent | {"value": "LH1", "roles": ["airline"]}).state == "HOME"
    assert simulated(*away, sent | {"value": "LH2", "roles": ["airline"]}).state == "AWAY"
    assert simulated(*away, sent).steps[-1].error.code is Code.FORBIDDEN


@pytest.mark.parametrize(
    ("ending", "state", "kept"),
    [
        ({"data": {"kg": 5}}, "AWAY", [{"kg": 5}] * 3),
        ({"data": [{"kg": 1}, None, {"kg": 3}]}, "AWAY", [{"kg": 1}, None, {"kg": 3}]),
        ({"data": [{"kg": 1}, None, None]}, "UNDOING", None),
        ({"error": "lost"}, "UNDOING", None),
    ],
)
def test_simulated_children(ending, state, kept):
    flow = with_("PACKING", "subflow", output={"kept": "response"})
    found = simulated(*BOOKED, {"end": "PACKING"} | ending, flow=flow)
    assert (found.state, document.loads(found.data).get("kept")) == (state, kept)


def test_a_simulated_signal_that_comes_early_is_kept_and_the_oldest_that_fits_is_taken():
    def landed(gate, **more):
        return {"signal": "landed", "data": {"gate": gate}, "roles": ["airline"]} | more

    early = landed(1, value="LH2"), landed(2, roles=[]), landed(3), landed(4)
    found = simulated(*early, *BOOKED, {"end": "PACKING"})
    assert found.steps[1].notes == ["It is kept, as the entity does not wait for it yet"]
    assert [(step.command, step.error and step.error.code) for step in found.steps[-3:]] == [
        ("end of PACKING", None),
        ("kept signal landed", Code.FORBIDDEN),
        ("kept signal landed", None),
    ]
    assert (found.state, document.loads(found.data)["gate"]) == ("HOME", 3)


def test_a_simulated_retry_starts_failed_work_again():
    flow = trip(BOOKING={"transitions": [on("done", "BOOKED", "PACKING")]})
    failed = (*VOTES, {"end": "BOOKING", "error": "full"}, {"retry": "BOOKING"})
    assert [one.message for one in simulated(*failed, flow=flow).waits] == ['the task "book"']
    assert simulated(*failed, {"end": "BOOKING"}, flow=flow).state == "PACKING"


def test_a_simulated_retry_takes_a_faulted_step_again():
    going = {"name": "GO", "next": "B", "manual": True, "processors": [{"name": "p"}]}
    states = {"A": {"transitions": [going]}, "B": {}}
    runner = Runner({"name": "f", "initialState": "A", "faults": True, "states": states})

    def played(**scenario):
        read = read_scenario(json.dumps(scenario).encode())
        return simulate(runner.context, runner.definitions, ModelKey("m", 1), read)

    found = played(fire=["GO", {"retry": "A"}], results={"p": "down"})
    assert ([step.command for step in found.steps[1:]], found.status) == (["GO", "retry of A"], "F")
    assert found.steps[1].notes == found.steps[2].notes != []


def test_each_undo_is_simulated_by_itself():
    undoing = (*BOOKED, {"end": "PACKING", "error": "lost"}, {"end": "UNDOING"})
    assert simulated(*undoing).steps[-1].notes == ['"BOOKING" is undone']
    assert simulated(*undoing, {"end": "UNDOING"}).state == "OFF"
    [wait] = simulated(*undoing, {"end": "UNDOING", "error": "no"}).waits
    assert wait.message == 'a retry of its undoing, as undoing "APPROVED" failed: no'


@pytest.mark.parametrize(
    ("fire", "said"),
    [
        ([{"approve": "REVIEW", "reject": "REVIEW"}], r"fire\[0\]: it takes one of"),
        (["REMIND", {"signal": "s", "error": "no"}], r'fire\[1\]: "error" goes with'),
        ([{"end": "REVIEW", "value": 1}], '"value" goes with'),
        ([{"data": []}], 'a list as "data" goes with'),
        ([{"approve": "REVIEW", "data": {"a": 1}}], "a vote has no"),
        ([{"retry": "REVIEW"}], 'nothing waits for a retry in the state "REVIEW"'),
        ([{"signal": "s", "value": [1]}], "must be text or a number"),
        ([*VOTES, {"end": "BOOKING", "data": []}], "must be an object"),
        ([*BOOKED, {"end": "PACKING", "data": [{}]}], "must be a list of 3"),
    ],
)
def test_firings_that_make_no_sense(fire, said):
    with pytest.raises(Refused, match=said):
        simulated(*fire)


@pytest.mark.parametrize(
    ("steps", "state"), [(HOME, "HOME"), (UNDONE, "OFF"), ([vote("bob", approves=False)], "OFF")]
)
def test_the_same_definition_replays_alike(steps, state):
    journey = Journey(None, *steps)
    assert (journey.entity.state, journey.parting(trip())) == (state, None)


def test_a_signal_whose_data_is_the_entitys_replays_alike():
    flow = with_transition("AWAY", 0, set={"flight": "response.flight"})
    journey = Journey(flow, *AWAY)
    journey.do(runs.signal, Arrival("landed", "LH1", journey.entity.data), roles=("airline",))
    assert (journey.entity.state, journey.parting(flow)) == ("HOME", None)


def reminding(**schedule):
    return with_transition("REVIEW", 2, schedule={"everyMs": 172_800_000} | schedule)


@pytest.mark.parametrize(
    ("steps", "candidate", "parting"),
    [
        (HOME, with_("REVIEW", "approval", need=3), ("path", "approve", "rests in REVIEW")),
        (HOME, with_("REVIEW", "approval", need=1), ("path", "approve", "APPROVED to BOOKING")),
        (HOME, with_("REVIEW", "approval", roles=["cfo"]), ("path", "approve", "FORBIDDEN")),
        (HOME, with_("REVIEW", "approval", **{"except": "[]"}), ("path", "approve", "rests in")),
        (HOME, reminding(times=1), ("path", "REMIND", "no timer is due")),
        (HOME, reminding(everyMs=3_600_000), ("path", "REMIND", "its timer fires")),
        (HOME, with_("BOOKING", "task", name="rent"), ("unknown", "end of BOOKING", '"rent"')),
        (HOME, with_("PACKING", "subflow", need=3), ("unknown", "end of PACKING", "3 of 3")),
        (HOME, with_("PACKING", "subflow", need=1), None),
        (UNDONE, with_("PACKING", "subflow", need=3), None),
        (UNDONE, with_("PACKING", "subflow", need=1), ("unknown", "end of PACKING", "1 of 3")),
        (
            HOME,
            with_("PACKING", "subflow", output={"kept": "response"}),
            ("unknown", "end of PACKING", "data is not recorded"),
        ),
        (
            HOME,
            trip(BOOKING={"task": None, "undo": None, "approval": {"roles": ["boss"]}}),
            ("path", "end of BOOKING", "no such task is under way"),
        ),
        (
            HOME,
            with_transition("AWAY", 0, signal={"name": "landed", "value": "data.by"}),
            ("path", "signal landed", "TRANSITION_NOT_FOUND"),
        ),
        (HOME, with_transition("AWAY", 0, set={"gate": "0"}), ("data", "signal landed", "$.gate")),
        (UNDONE, trip(BOOKING={"undo": None}), ("path", "end of UNDOING", "undoing APPROVED")),
        (UNDONE, with_("BOOKING", "undo", name="sue"), ("unknown", "end of UNDOING", '"sue"')),
        (
            UNDONE,
            trip(UNDOING={"transitions": [on("failed", "GIVE_UP", "OFF")]}),
            ("path", "end of UNDOING", "GIVE_UP to OFF"),
        ),
    ],
)
def test_a_changed_definition_parts_where_it_matters(steps, candidate, parting):
    found = Journey(None, *steps).parting(candidate)
    assert (found and found[:2]) == (parting and parting[:2]), found
    assert parting is None or parting[2] in found[3]


def _audit(journey):
    kinds = "WORK_", "APPROVAL_", "SIGNAL_"
    events = (event for record in journey.records for event in record.events)
    return [f"{one.type}: {one.details}" for one in events if one.type.startswith(kinds)]


def test_each_kind_of_wait_is_in_the_audit():
    assert _audit(Journey(None, *HOME)) == [
        'WORK_STARTED: "REVIEW" needs 2 votes',
        'APPROVAL_VOTE: "ann" has approved "REVIEW"',
        'APPROVAL_VOTE: "kim" has approved "REVIEW"',
        'WORK_STARTED: The task "book" of "BOOKING" is queued',
        'WORK_ENDED: The task of "BOOKING" is done',
        'WORK_STARTED: "PACKING" needs 2 of 3 children',
        'WORK_ENDED: The subflow of "PACKING" is done',
        'WORK_STARTED: "AWAY" waits for the signal "landed", "LH1"',
        'SIGNAL_RECEIVED: Received the signal "landed", "LH1"',
    ]
    assert _audit(Journey(None, *UNDONE))[-5:-1] == [
        'WORK_STARTED: Undoing "BOOKING"',
        'WORK_ENDED: "BOOKING" is undone',
        'WORK_STARTED: Undoing "APPROVED"',
        'WORK_ENDED: "APPROVED" is undone',
    ]


def test_work_that_is_cancelled_is_in_the_audit():
    stop = {"name": "STOP", "next": "OFF", "manual": True}
    journey = Journey(trip(BOOKING={"transitions": [stop]}), *APPROVED)
    [task] = journey.entity.work
    journey.do(runs.update, journey.entity.data, "STOP", None)
    assert _audit(journey)[-1] == 'WORK_CANCELLED: The task of "BOOKING" is cancelled'
    assert {"taskId": task.id} in [event.data for event in journey.records[-1].events]
