"""Every Prometheus metric. No label names a tenant, a model or an entity."""

from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.metrics import disable_created_metrics

REGISTRY = CollectorRegistry()

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)

disable_created_metrics()  # type: ignore[no-untyped-call]
ProcessCollector(namespace="waystate", registry=REGISTRY)


def _histogram(name: str, text: str, *labels: str) -> Histogram:
    return Histogram(f"waystate_{name}", text, labels, buckets=_SECONDS, registry=REGISTRY)


def _gauge(name: str, text: str, *labels: str) -> Gauge:
    return Gauge(f"waystate_{name}", text, labels, registry=REGISTRY)


def _counter(name: str, text: str, *labels: str) -> Counter:
    return Counter(f"waystate_{name}", text, labels, registry=REGISTRY)


# Finding a labelled series costs more than adding to it.
request_seconds = cache(
    _histogram("http_request_seconds", "Until the response begins.", "route", "status").labels
)
command_seconds = cache(
    _histogram("command_seconds", "From an engine's intake to the reply.", "type", "outcome").labels
)
task_seconds = cache(
    _histogram("task_seconds", "One try at a function, with its wait.", "kind", "outcome").labels
)
commit_seconds = _histogram("commit_seconds", "One group commit to the log.")

task_retries = _counter("task_retries", "Calls that were made again under a retry policy.")
refusals = _counter("limit_refusals", "Requests that a limit refused.", "limit")

commands_in_flight = _gauge("commands_in_flight", "Commands that this engine holds.")
commands_lag = _gauge("commands_lag", "Commands on this engine's partitions, not yet finished.")
workers = _gauge("workers", "Workers connected to this dispatcher.")
open_tasks = _gauge("open_tasks", "Tasks that this dispatcher's workers have not answered.")
follower_lag = _gauge("follower_lag_records", "How far a follower is behind the log.", "follower")
timers_armed = _gauge("timers_armed", "Timers that are stored.")
timers_late = _gauge("timers_late_seconds", "How long the most overdue timer has been waiting.")
failed_work = _gauge("failed_work", "Entries in the list of failed work.", "kind")
