"""Every route that the gateway serves."""

from starlette.types import ASGIApp

from waystate_gateway.backend import Backend
from waystate_gateway.cyoda import (
    audit,
    messages,
    models,
    oauth,
    reads,
    searches,
    statistics,
    workflows,
    writes,
)
from waystate_gateway.http.application import Application
from waystate_gateway.http.openapi import documentation
from waystate_gateway.own import commands, events, health, indexes

# The first route that fits a path gets it.
ROUTES = [
    *writes.routes,
    *statistics.routes,
    *reads.routes,
    *searches.routes,
    *workflows.routes,
    *models.routes,
    *models.changing,
    *indexes.routes,
    *audit.routes,
    *messages.routes,
    *messages.changing,
    *oauth.routes,
    *commands.routes,
    *events.routes,
    *health.routes,
]


def gateway_app(backend: Backend, context_path: str) -> ASGIApp:
    routes = [route.under(context_path) for route in ROUTES]
    return Application(backend, [*routes, *documentation(routes)])


def health_app(backend: Backend, context_path: str) -> ASGIApp:
    """For a process that has other roles only."""
    return Application(backend, [route.under(context_path) for route in health.routes])
