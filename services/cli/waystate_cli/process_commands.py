"""The commands that vote, send signals, and steer the limits of tasks."""

from datetime import timedelta
from typing import Annotated, Any
from urllib.parse import quote as percent_encode

import typer

from waystate.messages.ids import name_from
from waystate.workflow.values.errors import quote
from waystate_cli import hints, output
from waystate_cli.entity_commands import CommandId, IfMatch, paged, write
from waystate_cli.options import DEFAULT_URL, As, AsJson, IdOrKey, Roles, Token, Url
from waystate_cli.remote import Remote, json_of
from waystate_cli.settings import seconds

app = typer.Typer()

_PANEL = "Take part in processes"
_LIMITS = "/waystate/limits"


def _add_vote(kind: str, text: str) -> None:
    @app.command(kind, help=text, rich_help_panel=_PANEL)
    def vote(
        entity: IdOrKey,
        comment: Annotated[str | None, typer.Option(help="For the audit.")] = None,
        state: Annotated[str | None, typer.Option(help="If several are open to you.")] = None,
        if_match: IfMatch = None,
        command_id: CommandId = None,
        url: Url = DEFAULT_URL,
        token: Token = None,
        user: As = None,
        roles: Roles = None,
        as_json: AsJson = False,
    ) -> None:
        entity = (remote := Remote(url, token, user, roles)).entity_id(entity)
        said = {"entityId": entity, "comment": comment, "state": state, "ifMatch": if_match}
        write(remote, {"type": kind} | said, command_id, as_json)


_add_vote("approve", "Vote for what an entity waits to have approved.")
_add_vote("reject", "Vote against it. One rejection fails an approval.")


@app.command(rich_help_panel=_PANEL)
def inbox(
    limit: Annotated[int, typer.Option(help="The oldest so many. 0 is all.", min=0)] = 50,
    url: Url = DEFAULT_URL,
    token: Token = None,
    user: As = None,
    roles: Roles = None,
    as_json: AsJson = False,
) -> None:
    """List the approvals that wait for your vote, oldest first."""
    found = paged(Remote(url, token, user, roles), "/waystate/inbox", limit, first="oldest")
    if as_json:
        return output.print_lines(found)
    rows = (
        (
            one["entityId"],
            f"{one['model']['name']}/{one['model']['version']}",
            one["state"],
            f"{one['votes']} of {one['need']}",
            output.moment(one["since"]),
        )
        for one in found
    )
    columns = "ENTITY", "MODEL", "STATE", "VOTES", "SINCE (UTC)"
    output.table(columns, rows, if_empty="Nothing waits for your vote.")


def _milliseconds(given: str) -> int:
    try:
        return timedelta(seconds=seconds(given)) // timedelta(milliseconds=1)
    except (ValueError, OverflowError) as error:
        raise typer.BadParameter(str(error)) from None


@app.command(rich_help_panel=_PANEL)
def signal(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The signal's.")],
    value: Annotated[str, typer.Argument(metavar="VALUE", help="Such as a tracking number.")] = "",
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A JSON object, a file with one, or -.")
    ] = "",
    keep_ms: Annotated[
        int | None,
        typer.Option(
            "--keep",
            help="For how long, if nothing waits for it. The default is a day.",
            parser=_milliseconds,
            metavar="SECONDS",
        ),
    ] = None,
    command_id: CommandId = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    user: As = None,
    roles: Roles = None,
    as_json: AsJson = False,
) -> None:
    """Send a signal to the entities that wait for its name and value."""
    said = {"id": command_id, "data": json_of(data) if data else None, "keepMs": keep_ms}
    command = {"type": "signal", "name": name, "value": value} | _given(said)
    reply = (remote := Remote(url, token, user, roles)).command(command)
    if reply.get("kept"):
        hints.of_an_unknown_signal(remote, name)
    if as_json:
        return output.print_json(reply)
    for one in reply.get("results", ()):
        return output.say(f"{one['entityId']} {output.where(one['state'], one.get('states'))}")
    output.say("Kept, as nothing waits for it yet." if reply.get("kept") else "Sent.")


@app.command(rich_help_panel=_PANEL)
def limits(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The default is all.")] = None,
    concurrent: Annotated[int | None, typer.Option(help="So many at once.", min=1)] = None,
    per_second: Annotated[float | None, typer.Option(help="So many each second.")] = None,
    paused: Annotated[
        bool | None, typer.Option("--pause/--resume", help="Start no more tasks, or go on.")
    ] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Let its definitions decide.")] = False,
    url: Url = DEFAULT_URL,
    token: Token = None,
    user: As = None,
    roles: Roles = None,
    as_json: AsJson = False,
) -> None:
    """List the limits of tasks, or change, pause, resume or reset one."""
    remote = Remote(url, token, user, roles)
    changes = _given({"concurrent": concurrent, "perSecond": per_second, "paused": paused})
    if changes and reset:
        raise typer.BadParameter("--reset goes with no other change")
    if changes or reset:
        if name is None:
            raise typer.BadParameter("give the NAME of the limit to change")
        path = f"{_LIMITS}/{percent_encode(name_from(name, 'NAME'), safe='')}"
        if reset:
            remote.call("DELETE", path)
        else:  # a PUT replaces the override, and a pause must not undo an earlier change
            remote.call("PUT", path, _limits(remote, name)[0]["override"] | changes)
    found = _limits(remote, name)
    if changes and not (found[0]["running"] or found[0]["waiting"]):
        others = [one["name"] for one in _limits(remote, None) if one["running"] or one["waiting"]]
        hint = f" These have some: {', '.join(map(quote, others))}." if others else ""
        output.warn(f"The change is stored, but {quote(found[0]['name'])} has no tasks now.{hint}")
    if as_json:
        return output.print_json(found)
    rows = ((one["name"], one["running"], one["waiting"], _told(one["override"])) for one in found)
    none = "No limit has tasks or an override."
    output.table(("NAME", "RUNNING", "WAITING", "OVERRIDE"), rows, if_empty=none)


def _limits(remote: Remote, name: str | None) -> list[dict[str, Any]]:
    found = [one for one in remote.call("GET", _LIMITS) if name in (None, one["name"])]
    if name is None or found:
        return found
    return [{"name": name, "running": 0, "waiting": 0, "override": {}}]


def _told(override: dict[str, Any]) -> str:
    said = ["paused"] if override.get("paused") else []
    if concurrent := override.get("concurrent"):
        said.append(f"{concurrent} at once")
    if per_second := override.get("perSecond"):
        said.append(f"{float(per_second):g} a second")
    return ", ".join(said) or "none"


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
