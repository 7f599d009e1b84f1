"""One suite, run on one process with SQLite and on a process per role with Kafka and PostgreSQL."""

import uuid
from contextlib import ExitStack, asynccontextmanager

import pytest

from tests.support.postgres import new_database
from tests.support.processes import spare_port
from tests.support.site import CLUSTER, SMALL_CLUSTER, Site

# Short, so that tests of what happens after them are quick.
_OPTIONS = ("--dispatch-wait", "3s", "--keep-alive", "1500ms")
TASK_PORT = spare_port()  # the only place that HTTP tasks may call
_OPTIONS += ("--task-host", f"127.0.0.1:{TASK_PORT}")

_OPTIONS += ("--retry-policy", "quick=FIXED:2:10ms")


@asynccontextmanager
async def started(request, kind, folder, before=None, **more):
    with ExitStack() as stack:
        setup = {"options": _OPTIONS} | more
        if kind in ("cluster", "kafka-sqlite"):
            setup["kafka"] = request.getfixturevalue("kafka")
        if kind in ("cluster", "local-postgres"):
            setup["database"] = stack.enter_context(
                new_database(request.getfixturevalue("postgres"))
            )
        if kind == "cluster":
            setup.setdefault("roles", SMALL_CLUSTER)
        site = Site(folder, **setup)
        if before:
            await before(site)
        async with site.running():
            yield site


@pytest.fixture(scope="session")
async def embedded(request, tmp_path_factory):
    async with started(request, "embedded", tmp_path_factory.mktemp("embedded")) as site:
        yield site


@pytest.fixture(scope="session")
async def cluster(request, kafka, postgres, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    async with started(request, "cluster", folder, roles=CLUSTER) as site:
        yield site


@pytest.fixture(params=["embedded", "cluster"])
def site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["embedded", "cluster"])
async def own_site(request, tmp_path):
    """For a test that stops or kills processes."""
    async with started(request, request.param, tmp_path) as site:
        yield site


@pytest.fixture
def api(site):
    return site.api


@pytest.fixture
def tag():
    return f"tag-{uuid.uuid4().hex[:8]}"
