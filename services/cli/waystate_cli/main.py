"""The command line. Each command imports what it needs, so that the others start quickly."""

import asyncio
import os
import re
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from waystate.workflow.errors import CannotStart
from waystate_cli.process import logger, run_until_stopped, settle
from waystate_cli.settings import (
    DEFAULT_GRPC_PORT,
    DEFAULT_HTTP_PORT,
    Auth,
    Role,
    Settings,
    seconds,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _option(name: str, text: str, *aliases: str, **details: Any) -> Any:
    variable = "WAYSTATE_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", help=text, envvar=[variable, *aliases], **details)


def _duration(name: str, text: str, *aliases: str) -> Any:
    def parse(given: object) -> float:
        try:
            return seconds(str(given))
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return _option(name, text, *aliases, parser=parse, metavar="SECONDS")


def _auth(given: str) -> Auth:
    try:
        return Auth.OFF if given == "mock" else Auth(given)  # Cyoda's word for it
    except ValueError:
        raise typer.BadParameter(f"{given!r} is neither off nor jwt") from None


def _print_version(asked: bool) -> None:
    if asked:
        print(f"waystate {version('waystate')}")
        raise typer.Exit


@app.callback()
def _waystate(
    _version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    """An event-sourced workflow engine."""


@app.command()
def serve(
    roles: Annotated[
        list[Role] | None,
        typer.Argument(
            metavar="[ROLE]...",
            envvar="WAYSTATE_ROLES",
            help="gateway, engine, dispatcher, projector. All of them by default.",
        ),
    ] = None,
    *,
    data: Annotated[Path, _option("data", "The folder for SQLite's files.")] = Settings.data,
    host: Annotated[str, _option("host", "The address to listen on.")] = Settings.host,
    http_port: Annotated[
        int | None,
        _option(
            "http-port",
            f"{DEFAULT_HTTP_PORT} for a gateway. Other roles serve health here if it is given.",
            "CYODA_HTTP_PORT",
            min=0,
            max=65535,
        ),
    ] = None,
    grpc_port: Annotated[
        int, _option("grpc-port", "Where workers connect.", "CYODA_GRPC_PORT", min=0, max=65535)
    ] = DEFAULT_GRPC_PORT,
    kafka: Annotated[
        str | None, _option("kafka", "Brokers, separated by commas.", metavar="HOST:PORT")
    ] = None,
    topic_prefix: Annotated[
        str, _option("topic-prefix", "Starts the name of each topic.")
    ] = Settings.topic_prefix,
    database: Annotated[
        str | None, _option("database", "PostgreSQL, in place of SQLite.", metavar="URL")
    ] = None,
    apps: Annotated[
        list[str] | None,
        _option(
            "app",
            "Runs a module's workers and machines in this process. May be repeated.",
            metavar="MODULE",
        ),
    ] = None,
    task_hosts: Annotated[
        list[str] | None,
        _option(
            "task-host", "A host that HTTP tasks may call. May be repeated.", metavar="HOST[:PORT]"
        ),
    ] = None,
    context_path: Annotated[
        str, _option("context-path", "Starts the path of each route.", "CYODA_CONTEXT_PATH")
    ] = Settings.context_path,
    max_state_visits: Annotated[
        int,
        _option(
            "max-state-visits",
            "How often one cascade may enter a state.",
            "CYODA_MAX_STATE_VISITS",
            min=1,
        ),
    ] = Settings.max_state_visits,
    dispatch_wait: Annotated[
        float,
        _duration(
            "dispatch-wait", "How long a task waits for a worker.", "CYODA_DISPATCH_WAIT_TIMEOUT"
        ),
    ] = Settings.dispatch_wait_s,
    keep_alive: Annotated[
        float,
        _duration(
            "keep-alive",
            "The time between keep-alives. A worker silent for three is lost.",
            "CYODA_KEEPALIVE_INTERVAL",
        ),
    ] = Settings.keep_alive_s,
    command_timeout: Annotated[
        float, _duration("command-timeout", "How long a request waits for the engine's reply.")
    ] = Settings.command_timeout_s,
    auth: Annotated[
        Auth,
        _option("auth", "jwt requires tokens.", "CYODA_IAM_MODE", parser=_auth, metavar="off|jwt"),
    ] = Settings.auth,
    insecure: Annotated[
        bool, _option("insecure", "Listen beyond this machine although --auth is off.")
    ] = False,
    allowed_hosts: Annotated[
        list[str] | None,
        _option(
            "allowed-host",
            "A name of this server, for --auth off. May be repeated.",
            metavar="NAME",
        ),
    ] = None,
    tls_cert: Annotated[
        Path | None, _option("tls-cert", "A PEM certificate for both ports.")
    ] = None,
    tls_key: Annotated[Path | None, _option("tls-key", "Its PEM key.")] = None,
) -> None:
    """Run the server: in one process on SQLite, or by role on Kafka and PostgreSQL."""

    async def main() -> None:
        if os.environ.get("CYODA_REQUIRE_JWT", "").lower() in ("1", "true") and auth is Auth.OFF:
            raise CannotStart("CYODA_REQUIRE_JWT is set, and --auth is off")
        settings = Settings(
            roles=frozenset(roles or Role),
            data=data,
            host=host,
            http_port=http_port,
            grpc_port=grpc_port,
            kafka=kafka,
            topic_prefix=topic_prefix,
            database=database,
            apps=tuple(apps or ()),
            task_hosts=tuple(task_hosts or ()),
            context_path=context_path.rstrip("/"),
            max_state_visits=max_state_visits,
            dispatch_wait_s=dispatch_wait,
            keep_alive_s=keep_alive,
            command_timeout_s=command_timeout,
            auth=auth,
            insecure=insecure,
            allowed_hosts=tuple(allowed_hosts or ()),
            tls_cert=tls_cert,
            tls_key=tls_key,
        )
        from waystate_cli.assembly import assembled

        async with assembled(settings) as addresses:
            settle()
            parts = [", ".join(role for role in Role if role in settings.roles)]
            if addresses.http:
                parts.append(f"API at http{'s' if tls_cert else ''}://{addresses.http}/docs")
            if addresses.grpc:
                parts.append(f"gRPC at {addresses.grpc}")
            logger.info("ready: %s", "; ".join(parts))
            await asyncio.Future()

    run_until_stopped(main)


@app.command()
def worker(
    module: Annotated[str, typer.Argument(help="A module's name, or a .py file.")],
    dispatcher: Annotated[
        str, _option("dispatcher", "The dispatcher's gRPC port.", metavar="HOST:PORT")
    ] = f"{Settings.host}:{DEFAULT_GRPC_PORT}",
    token: Annotated[str | None, _option("token", "A token with ROLE_M2M.")] = None,
    token_url: Annotated[
        str | None,
        _option(
            "token-url",
            "Gets tokens here, for WAYSTATE_CLIENT_ID and WAYSTATE_CLIENT_SECRET.",
            metavar="URL",
        ),
    ] = None,
    tls: Annotated[bool, _option("tls", "Connect with TLS.")] = False,
    tls_ca: Annotated[
        Path | None,
        _option("tls-ca", "Connect with TLS, and trust this PEM.", exists=True, dir_okay=False),
    ] = None,
) -> None:
    """Connect a module's workers and machines to a dispatcher."""

    async def main() -> None:
        from waystate_cli.client_credentials import ClientCredentials
        from waystate_cli.loading import load_workers

        if not re.fullmatch(r"[^/]+:\d{1,5}", dispatcher):
            raise CannotStart(f"--dispatcher takes HOST:PORT, not {dispatcher!r}")
        credentials: str | ClientCredentials | None = token
        if token_url:
            client_id, secret = map(
                os.environ.get, ("WAYSTATE_CLIENT_ID", "WAYSTATE_CLIENT_SECRET")
            )
            if not (client_id and secret and re.match("https?://", token_url)):
                raise CannotStart(
                    "--token-url takes a URL, and needs WAYSTATE_CLIENT_ID and _SECRET"
                )
            credentials = ClientCredentials(token_url, client_id, secret, tls_ca)
        workers = load_workers(module)
        await asyncio.gather(
            *(w.serve(dispatcher, token=credentials, tls=tls_ca or tls) for w in workers)
        )

    run_until_stopped(main)


@app.command()
def demo() -> None:
    """Run the order example from end to end, print each order's trail, and exit."""
    from waystate_cli.demo.tour import tour

    run_until_stopped(tour, quiet=True)


def main() -> None:
    app(prog_name="waystate")
