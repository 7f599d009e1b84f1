"""An entity as it stands after its latest change."""

from typing import Annotated

from msgspec import Meta, Raw, Struct

from waystate.workflow.errors import quote

LOOPBACK = "loopback"


class ModelKey(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    version: Annotated[int, Meta(ge=0, lt=2**31)]

    def __str__(self) -> str:
        return f"{quote(self.name)} version {self.version}"


class Timer(Struct, frozen=True):
    transition: str
    due: int


class Entity(Struct, frozen=True, kw_only=True, omit_defaults=True, rename="camel"):
    tenant: str
    id: str
    model: ModelKey
    workflow: str | None = None  # chosen at creation; None is the built-in default
    state: str
    version: int  # counts changes from 1; refusals do not count
    transaction_id: str
    created: int
    updated: int
    last_transition: str = LOOPBACK  # the one that the latest change asked for by name
    timers: tuple[Timer, ...] = ()
    deleted: bool = False
    data: Raw
