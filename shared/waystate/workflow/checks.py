"""What is wrong with a well-formed workflow: errors refuse an import, warnings go with it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter

from waystate.workflow.definition import EXECUTION_MODES, SCHEDULED, Processor, Transition, Workflow
from waystate.workflow.errors import quote
from waystate.workflow.shapes import step


def errors(workflow: Workflow, place: str, *, allow_cycles: bool) -> Iterator[str]:
    if workflow.initial_state not in workflow.states:
        yield f"{place}.initialState: there is no state {quote(workflow.initial_state)}"
    for name, state in workflow.states.items():
        for twice in repeated(transition.name for transition in state.transitions):
            yield f"{place}.states{step(name)}: duplicate transition name {quote(twice)}"
    for here, transition in _transitions(workflow, place):
        target = workflow.states.get(transition.next)
        if target is None:
            yield f"{here}.next: there is no state {quote(transition.next)}"
            continue
        for there, processor in _processors(transition, here):
            fires = processor.config.transition or ""
            if processor.type == SCHEDULED and fires not in target.by_name:
                yield (
                    f"{there}.config.transition: the timer fires in state "
                    f"{quote(transition.next)}, which has no transition {quote(fires)}"
                )
    if not allow_cycles and (cycle := _unguarded_cycle(workflow)):
        yield (
            f"{place}: infinite loop: the cycle {' -> '.join(map(quote, cycle))} has only "
            "automated transitions without a criterion; guard one, or make it manual"
        )


def warnings(workflow: Workflow, place: str) -> Iterator[str]:
    yield from _owner_warnings(workflow, place)
    reachable = _reachable(workflow)
    for name, state in workflow.states.items():
        here = f"{place}.states{step(name)}"
        yield from state.unknown_keys(here)
        if name not in reachable:
            yield f"{here}: state {quote(name)} is unreachable"
        yield from _shadowed(state.automated, here)
    for here, transition in _transitions(workflow, place):
        yield from _owner_warnings(transition, here)
        for there, processor in _processors(transition, here):
            yield from processor.unknown_keys(there)
            yield from processor.config.warnings(f"{there}.config")
            mode = processor.execution_mode
            if mode and mode not in EXECUTION_MODES:
                yield f"{there}.executionMode: unknown mode {quote(mode)} runs as SYNC"


def repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _transitions(workflow: Workflow, place: str) -> Iterator[tuple[str, Transition]]:
    for name, state in workflow.states.items():
        for index, transition in enumerate(state.transitions):
            yield f"{place}.states{step(name)}.transitions[{index}]", transition


def _processors(transition: Transition, place: str) -> Iterator[tuple[str, Processor]]:
    for index, processor in enumerate(transition.processors):
        yield f"{place}.processors[{index}]", processor


def _owner_warnings(owner: Workflow | Transition, place: str) -> Iterator[str]:
    yield from owner.unknown_keys(place)
    if owner.criterion:
        yield from (f"{place}.criterion{warning}" for warning in owner.criterion.warnings)


def _shadowed(automated: list[Transition], place: str) -> Iterator[str]:
    always: Transition | None = None
    for transition in automated:
        if always:
            yield (
                f"{place}: transition {quote(transition.name)} is shadowed by "
                f"{quote(always.name)}, which comes first and has no criterion"
            )
        elif transition.criterion is None:
            always = transition


def _unguarded_cycle(workflow: Workflow) -> list[str]:
    graph = TopologicalSorter[str](dict.fromkeys(workflow.states, ()))
    for name, state in workflow.states.items():
        for transition in state.automated:
            if transition.criterion is None:
                graph.add(transition.next, name)
    try:
        graph.prepare()
    except CycleError as error:
        return list(error.args[1])
    return []


def _reachable(workflow: Workflow) -> set[str]:
    seen, frontier = {workflow.initial_state}, [workflow.initial_state]
    while frontier:
        for transition in workflow.states[frontier.pop()].transitions:
            if not transition.disabled and transition.next not in seen:
                seen.add(transition.next)
                frontier.append(transition.next)
    return seen
