"""Runs the core with no engine around it."""

import json
from itertools import count

from msgspec import Raw

from waystate.workflow import run
from waystate.workflow.calls import Answer
from waystate.workflow.definition import Definitions, Workflow
from waystate.workflow.draft import Context
from waystate.workflow.entity import ModelKey


class Runner:
    """Runs commands against workflows, with each function's answer given by its name."""

    def __init__(self, *workflows, visits=10, **answers):
        self.define(*workflows)
        self.context = Context("t", "u", "c", "tx", count(1).__next__, visits)
        self.answers, self.calls = answers, []

    def define(self, *workflows):
        self.definitions = Definitions(1, tuple(map(Workflow.model_validate, workflows)))

    def create(self, **data):
        model = ModelKey("m", 1)
        return self._drive(run.create(self.context, self.definitions, model, "e", raw(data)))

    def update(self, entity, transition=None, **data):
        steps = run.update(self.context, self.definitions, entity, raw(data), transition, None)
        return self._drive(steps)

    def available(self, entity):
        return [t.name for t in self._drive(run.available(self.context, self.definitions, entity))]

    def _drive(self, steps):
        try:
            call = next(steps)
            while True:
                self.calls.append(call)
                call = steps.send(self.answers.get(call.callee.name, Answer()))
        except StopIteration as finished:
            return getattr(finished.value, "record", finished.value)


def raw(data):
    return Raw(json.dumps(data))


def trail(record):
    return " ".join(event.type.removeprefix("STATE_MACHINE_") for event in record.events)
