"""The promises, each as a function that yields what breaks it."""

from bisect import bisect
from collections import Counter, defaultdict
from decimal import Decimal
from itertools import accumulate

from tests.chaos.clients import EXACT, STRANGER

CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def violations(evidence):
    found = {name: list(function(evidence)) for name, function in CHECKS.items()}
    return {name: broken for name, broken in found.items() if broken}


def _all(evidence):
    return [change for changes in evidence.changes.values() for change in changes]


def _applied(evidence):
    """A job's later changes carry its create's data along."""
    return [c for c in _all(evidence) if c["model"]["name"] == "counter" or c["version"] == 1]


@check
def no_acknowledged_write_is_lost(evidence):
    stored = {(c["entity"]["write"], c["entityId"], c["transactionId"]) for c in _all(evidence)}
    applied = {write for write, _, _ in stored}
    for write in evidence.history.writes:
        if write.reply and (write.id, write.entity, write.reply["transactionId"]) not in stored:
            yield f"{write.id} was acknowledged as {write.reply}"
        if write.is_in_sequence and write.id not in applied:
            yield f"{write.id} was stored on the commands topic"


@check
def no_write_is_applied_twice(evidence):
    times = Counter(change["entity"]["write"] for change in _applied(evidence))
    yield from (f"{write} was applied {n} times" for write, n in times.items() if n > 1)


@check
def no_refused_write_is_applied(evidence):
    applied = {change["entity"]["write"] for change in _applied(evidence)}
    for write in evidence.history.writes:
        if write.refusal and (write.id in applied or "WORKFLOW_FAILED" not in write.refusal):
            yield f"{write.id} was refused: {write.refusal}"


@check
def writes_run_in_turn_and_in_order(evidence):
    for change in _applied(evidence):
        if change["entity"]["count"] != change["version"] - 1:
            yield f"{change['entityId']} at version {change['version']} has missed a write"
    sent = [write for write in evidence.history.writes if write.is_in_sequence]
    applied = [c["entity"]["write"] for c in evidence.changes[sent[0].entity][1:]] if sent else []
    if applied != [write.id for write in sent]:
        yield "the commands of one partition ran in another order"


@check
def no_read_is_stale(evidence):
    acknowledged = defaultdict(list)
    for write in sorted((w for w in evidence.history.writes if w.reply), key=lambda w: w.ended):
        acknowledged[write.entity].append((write.ended, write.reply["version"] - 1))
    highest = {
        name: list(accumulate((count for _, count in acks), max))
        for name, acks in acknowledged.items()
    }
    for read in evidence.history.reads:
        least = highest[read.entity][bisect(acknowledged[read.entity], (read.began,)) - 1]
        if read.count is None or read.count < least:
            yield f"{read.entity} was read at count {read.count}, after {least} was acknowledged"


@check
def no_definition_is_stale(evidence):
    sent = {write.id: write.sent for write in evidence.history.writes}
    for data in (change["entity"] for change in _applied(evidence) if change["version"] > 1):
        least = bisect(evidence.history.imports, sent.get(data["write"], 0)) - 1
        if data["revision"] < least:
            yield f"{data['write']} ran under revision {data['revision']}, after {least}"


@check
def versions_have_no_gaps(evidence):
    for entity, changes in evidence.changes.items():
        if [change["version"] for change in changes] != list(range(1, len(changes) + 1)):
            yield f"{entity} has the versions {[change['version'] for change in changes]}"


@check
def every_change_is_published_in_order(evidence):
    first, in_order = {}, defaultdict(list)
    for event in evidence.published:
        key = event["entityId"], event["version"]
        if key not in first:
            in_order[event["entityId"]].append(event)
        if first.setdefault(key, event) != event:
            yield f"{key} was published again with other content"
    for entity in evidence.changes.keys() | in_order.keys():
        if in_order[entity] != evidence.changes.get(entity):
            yield f"{entity} was published as {[event['version'] for event in in_order[entity]]}"


@check
def timers_and_tasks_finish_once(evidence):
    for entity, changes in evidence.changes.items():
        if changes and (kind := changes[0]["entity"].get("kind")):
            fired = [move["name"] for change in changes for move in change["transitions"]]
            if fired != [kind] or (kind != "timer" and "second" not in changes[-1]["entity"]):
                yield f"the {kind} job {entity} fired {fired}"


@check
def a_task_keeps_its_id(evidence):
    ids = defaultdict(set)
    for call in evidence.calls:
        ids[call["question"]].add((call["task"], call["entity"]))
    yield from (f"{question} came as {seen}" for question, seen in ids.items() if len(seen) > 1)


@check
def data_is_exact(evidence):
    for change in _all(evidence):
        if change["entity"].get("exact") != Decimal(EXACT):
            yield f"{change['entityId']} has {change['entity'].get('exact')}"


@check
def tenants_are_apart(evidence):
    for change in _all(evidence):
        if change["entity"]["write"] == STRANGER or "n" in change["entity"]:
            yield f"{change['entityId']} has another tenant's data"


@check
def views_equal_a_replay(evidence):
    code, output = evidence.verify
    if code:
        yield output


@check
def no_part_logs_an_exception(evidence):
    yield from evidence.crashes
