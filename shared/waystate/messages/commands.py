"""The commands, as they stand on the commands topic. Every dialect translates into these."""

import hashlib
from collections.abc import Sequence
from typing import Annotated

import msgspec
from msgspec import Meta, Raw, Struct
from msgspec.structs import replace

from waystate.messages.ids import ANONYMOUS
from waystate.workflow.entity import ModelKey

MAX_BATCH = 1000

_Given = Annotated[str, Meta(min_length=1)]


class _Envelope(
    Struct,
    frozen=True,
    kw_only=True,
    rename="camel",
    omit_defaults=True,
    # A misspelt "ifMatch" must not quietly turn the check off.
    forbid_unknown_fields=True,
    tag_field="type",
):
    """Members of a batch leave all of these to the batch."""

    id: _Given = ""
    tenant: _Given = ""
    user: _Given = ANONYMOUS
    reply_to: str | None = None


class Create(_Envelope, frozen=True, kw_only=True, tag="create"):
    model: ModelKey
    entity_id: str | None = None
    data: Raw


class Update(_Envelope, frozen=True, kw_only=True, tag="update"):
    entity_id: str
    transition: str | None = None
    if_match: str | None = None
    data: Raw


class Transition(_Envelope, frozen=True, kw_only=True, tag="transition"):
    entity_id: str
    transition: str
    if_match: str | None = None


class Delete(_Envelope, frozen=True, kw_only=True, tag="delete"):
    entity_id: str
    if_match: str | None = None


EntityCommand = Create | Update | Transition | Delete


class Batch(_Envelope, frozen=True, kw_only=True, tag="batch"):
    commands: Annotated[list[EntityCommand], Meta(min_length=1, max_length=MAX_BATCH)]


class ImportWorkflows(_Envelope, frozen=True, kw_only=True, tag="importWorkflows"):
    model: ModelKey
    data: Raw  # the workflow file


Command = EntityCommand | Batch | ImportWorkflows

encode = msgspec.json.Encoder().encode


def members(command: Command) -> Sequence[EntityCommand]:
    """The commands on entities that a command consists of."""
    if isinstance(command, Batch):
        return command.commands
    return () if isinstance(command, ImportWorkflows) else (command,)


def size(command: Command) -> int:
    if isinstance(command, Batch):
        return sum(map(size, command.commands))
    return len(getattr(command, "data", b""))


def fingerprint(command: Command) -> bytes:
    """What a retry has to repeat. Receipts store it, so it may never change for a command."""
    essence = replace(command, id="", tenant="", user=ANONYMOUS, reply_to=None)
    return hashlib.blake2b(encode(essence), digest_size=16).digest()
