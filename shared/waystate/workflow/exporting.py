"""A workflow as JSON, without the keys that only repeat a default."""

from typing import Any

from waystate.workflow.definition import Processor, Transition, Workflow


def export(workflow: Workflow) -> dict[str, Any]:
    return {
        "version": workflow.version,
        "name": workflow.name,
        **_unless_empty(desc=workflow.desc),
        "initialState": workflow.initial_state,
        "active": workflow.active,
        **_criterion(workflow),
        "states": {
            name: _unless_empty(transitions=[_transition(t) for t in state.transitions])
            for name, state in workflow.states.items()
        },
    }


def _transition(transition: Transition) -> dict[str, Any]:
    return {
        "name": transition.name,
        "next": transition.next,
        "manual": transition.manual,
        **_unless_empty(disabled=transition.disabled),
        **_criterion(transition),
        **_unless_empty(processors=[_processor(p) for p in transition.processors]),
    }


def _processor(processor: Processor) -> dict[str, Any]:
    config = processor.config
    said_attach = "attach_entity" in config.model_fields_set
    return {
        "type": processor.type,
        "name": processor.name,
        **_unless_empty(executionMode=processor.execution_mode),
        "config": {
            # False and 0 are not the defaults of these two, so they stay.
            **({"attachEntity": config.attach_entity} if said_attach else {}),
            **({} if config.delay_ms is None else {"delayMs": config.delay_ms}),
            **_unless_empty(
                calculationNodesTags=config.calculation_nodes_tags,
                responseTimeoutMs=config.response_timeout_ms,
                retryPolicy=config.retry_policy,
                context=config.context,
                transition=config.transition,
            ),
        },
    }


def _criterion(owner: Workflow | Transition) -> dict[str, Any]:
    if "criterion" not in owner.model_fields_set:
        return {}
    return {"criterion": owner.criterion.source if owner.criterion else None}


def _unless_empty(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}
