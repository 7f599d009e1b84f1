"""The command line. Each command imports what it needs, so that the others start quickly."""

from importlib.metadata import version
from typing import Annotated

import typer

from waystate_cli import running_commands, store_commands

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.add_typer(running_commands.app)
app.add_typer(store_commands.app)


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


def main() -> None:
    app(prog_name="waystate")
