"""The composition root: one process, with the roles that its settings ask for.

Parts stop in the reverse of the order in which they start here. The libraries for Kafka, PostgreSQL
and tokens are imported only when used, so that an embedded server starts quickly.
"""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from msgspec import Raw

from waystate import Worker
from waystate.auth import Authenticator, NoAuthentication
from waystate.background import Tasks
from waystate.bus import Bus
from waystate.bus.local import LocalBus
from waystate.log.catalog import Catalog
from waystate.log.database import Statement
from waystate.log.event_log import EventLog
from waystate.messages.commands import ImportWorkflows
from waystate.messages.ids import DEFAULT_TENANT, new_id
from waystate.supervision import Supervisor
from waystate.telemetry import tracing
from waystate.workflow.records import retries
from waystate.workflow.records.outcomes import Outcome
from waystate.workflow.values import document, times
from waystate.workflow.values.errors import CannotStart
from waystate_cli import listeners, start_check
from waystate_cli.loading import load_workers
from waystate_cli.settings import DEFAULT_HTTP_PORT, Auth, Role, Settings, is_loopback
from waystate_cli.stores import store
from waystate_dispatcher.hub import Hub
from waystate_dispatcher.in_process import InProcess
from waystate_dispatcher.router import Router
from waystate_dispatcher.streaming import WorkerStreams
from waystate_dispatcher.web import Web
from waystate_engine.batch_runner import BatchRunner
from waystate_engine.engine import Engine
from waystate_engine.job import Surroundings
from waystate_engine.relay import Relay
from waystate_engine.scheduler import Scheduler
from waystate_engine.task_runner import TaskRunner
from waystate_gateway.app import gateway_app, health_app
from waystate_gateway.backend import Backend
from waystate_gateway.http.guard import HostGuard
from waystate_gateway.limits import Limits
from waystate_gateway.rpc.service import EntityService
from waystate_projector.projector import Projector
from waystate_projector.queries import Queries

if TYPE_CHECKING:
    from waystate.auth.issuer import Issuer


@dataclass(slots=True)
class Server:
    http: str | None
    grpc: str | None
    timers: Scheduler | None = None
    tasks: TaskRunner | None = None
    projector: Projector | None = None
    backend: Backend | None = None
    own_work: AsyncExitStack = field(default_factory=AsyncExitStack)  # timers and tasks
    _engine: Engine | None = None
    _checks: Tasks = field(default_factory=Tasks)
    _check_s: float = 0
    _in_process: InProcess = field(default_factory=lambda: InProcess([]))

    async def deploy(self, worker: Worker) -> None:
        """Runs it in this process, and imports its machine's definition if it has one."""
        assert self._engine is not None
        if worker not in self._in_process.workers:
            workers = self._in_process.workers  # of two that have a function, the first runs it
            models = {model for model, _ in worker._definitions}
            is_a_redeploy = any(model in models for w in workers for model, _ in w._definitions)
            workers.insert(0 if is_a_redeploy else len(workers), worker)
        for model, definition in worker._definitions:
            data = Raw(document.dumps(definition()))
            command = ImportWorkflows(id=new_id(), tenant=DEFAULT_TENANT, model=model, data=data)
            if error := (await self._engine.submit(command, new_id())).error:
                raise CannotStart(f"cannot import the definition of {model}: {error.message}")
            assert self.backend is not None
            self._checks.spawn(start_check.warn(self.backend, model, definition))
        await self._checks.all_ended_within(self._check_s)  # or they go on while it serves


@asynccontextmanager
async def assembled(
    settings: Settings,
    clock: times.Clock = times.now,
    supervisor: Supervisor | None = None,
    workers: Sequence[Worker] = (),
) -> AsyncIterator[Server]:
    roles, supervisor = settings.roles, supervisor or Supervisor()
    apps = [*workers, *(worker for app in settings.apps for worker in load_workers(app))]
    access, certificate, key = _access(settings), settings.tls_cert, settings.tls_key
    tls = listeners.Tls(certificate, key) if certificate and key else None
    async with AsyncExitStack() as stack:
        start, running = stack.enter_async_context, supervisor.running
        service = f"waystate-{next(iter(roles))}" if len(roles) == 1 else "waystate"
        if settings.has_ports:  # or the environment's settings for traces are the host's
            stack.enter_context(tracing.exporting(settings.otlp_endpoint, service))
        drain_s, http, grpc = settings.drain_s, None, None
        if settings.has_ports and (Role.GATEWAY in roles or settings.http_port is not None):
            port = DEFAULT_HTTP_PORT if settings.http_port is None else settings.http_port
            http = stack.enter_context(listeners.bind(settings.host, port, "--http-port"))
        if settings.has_ports and Role.DISPATCHER in roles and settings.grpc_port is not None:
            grpc = listeners.bind(settings.host, settings.grpc_port, "--grpc-port")
            stack.enter_context(grpc)
        server = Server(
            listeners.address_of(http) if http else None,
            listeners.address_of(grpc) if grpc else None,
        )

        await start(running("supervisor", supervisor.watch()))
        log, views = await start(store(settings.data, settings.database, supervisor))
        bus, require_room_for = await start(_bus(settings, log, supervisor))
        catalog, queries = Catalog(log), Queries(log, views)
        limits = Limits(settings.max_requests, settings.max_subscribers)
        visits, policies = (
            settings.max_state_visits,
            {**retries.BUILT_IN, **dict(settings.retry_policies)},
        )
        server.backend = backend = Backend(
            bus,
            log,
            catalog,
            queries,
            settings.command_timeout_s,
            limits,
            visits,
            policies,
            supervisor,
            *access,
            clock=clock,
        )
        await start(running("request timer", backend.time_out_commands()))
        stack.push_async_callback(queries.snapshots.tasks.stop)
        stack.push_async_callback(backend.watcher.tasks.stop)
        stack.push_async_callback(backend.long_polls.serving.stop, grace_s=2)
        await start(running("event reader", backend.watcher.run()))

        if Role.PROJECTOR in roles:
            server.projector = Projector(log, views, clock, has_a_relay=bool(settings.kafka))
            await start(running("projector", server.projector.run()))
        if grpc:
            hub = Hub(bus)
            stack.push_async_callback(hub.forwarding.stop, grace_s=2)
            await start(running("dispatcher", hub.run()))
            streams = WorkerStreams(hub, backend.authenticator, settings.keep_alive_s)
            methods = streams.methods() | EntityService(backend).methods()
            await start(listeners.serving_grpc(methods, grpc, tls))
            stack.push_async_callback(hub.drain, drain_s)
        if Role.ENGINE in roles:
            web = await start(aclosing(Web(settings.task_hosts)))
            router = Router(bus, server._in_process, web, settings.dispatch_wait_s)
            around = Surroundings(log, catalog, router, queries.find, require_room_for)
            server._engine = engine = Engine(
                around, max_state_visits=visits, policies=policies, clock=clock
            )
            server.timers = Scheduler(log, engine, clock)
            await start(running("router", router.run()))
            await start(engine.running(supervisor, drain_s))
            stack.push_async_callback(server._checks.stop)
            server._check_s = 1 if Role.PROJECTOR in roles else 0
            for worker in apps:
                await server.deploy(worker)
            own_work = await start(server.own_work)
            await own_work.enter_async_context(running("scheduler", server.timers.run()))
            server.tasks = TaskRunner(log.database, engine, router, around.backlog, clock)
            own_work.push_async_callback(server.tasks.drain, drain_s)
            await own_work.enter_async_context(running("task runner", server.tasks.run()))
            batches = BatchRunner(log, catalog, engine.submit, clock)
            await own_work.enter_async_context(running("batch runner", batches.run()))
            await start(bus.delivering_to(engine, drain_s))
            if grpc and not settings.kafka:
                stack.push_async_callback(hub.settle_async_tasks, drain_s)
        if http:
            app = gateway_app if Role.GATEWAY in roles else health_app
            await start(
                listeners.serving_http(app(backend, settings.context_path), http, tls, drain_s)
            )
            stack.callback(backend.stop, drain_s)
        yield server


def _access(settings: Settings) -> "tuple[Authenticator, Issuer | None, HostGuard | None]":
    if settings.auth is Auth.OFF:
        guard = HostGuard(settings.allowed_hosts, any_address=not is_loopback(settings.host))
        return NoAuthentication(), None, guard
    from waystate_cli.authentication import tokens_from_environment

    return *tokens_from_environment(), None


@asynccontextmanager
async def _bus(
    settings: Settings, log: EventLog, supervisor: Supervisor
) -> AsyncIterator[tuple[Bus, Callable[[Outcome], None]]]:
    """With the check that a change's event fits on it."""
    if not settings.kafka:
        yield LocalBus(), lambda _: None
        return
    from waystate.bus.kafka.bus import open_kafka

    async def list_dead_letters(statements: Sequence[Statement]) -> None:
        await log.database.write(lambda session: session.apply(statements))

    async with AsyncExitStack() as stack:
        bus = await stack.enter_async_context(
            open_kafka(settings.kafka, supervisor, list_dead_letters, log.database)
        )
        if Role.ENGINE in settings.roles:
            relay = Relay(log, bus.topics.events, bus.events.publish)
            await stack.enter_async_context(supervisor.running("relay", relay.run()))
        yield bus, bus.events.require_room_for
