"""Reads a command that anyone may have written."""

from typing import Any, TypeVar

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from waystate.messages import ids
from waystate.messages.commands import (
    AnswerTask,
    Batch,
    Command,
    Create,
    DeleteAll,
    DeleteMessages,
    EntityCommand,
    ImportSample,
    ImportWorkflows,
    Invoke,
    NamedEvent,
    OnEntity,
    SaveMessage,
    Update,
)
from waystate.workflow import document
from waystate.workflow.calls import NO_DATA
from waystate.workflow.errors import Code, Refused

_C = TypeVar("_C", bound=Command)

_NAMES = {name: name for name in ("transition", "name", "key", "workflow", "domain", "to")} | {
    "entity_key": "entityKey",
    "source": "from",
}
_commands: msgspec.json.Decoder[Command] = msgspec.json.Decoder(Command)
_writes: msgspec.json.Decoder[list[EntityCommand]] = msgspec.json.Decoder(list[EntityCommand])


def read_command(message: bytes, fallback_id: str = "") -> Command:
    """Raises Refused with the place of the first fault."""
    text = document.to_utf8(message, "the message")
    try:
        command = _commands.decode(text)
    except msgspec.ValidationError as error:
        raise Refused(Code.BAD_REQUEST, f"the message is not a command: {error}") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise document.unreadable(text, error, "the message") from None
    command = command if command.id else replace(command, id=fallback_id)
    if not command.id:
        raise Refused(Code.BAD_REQUEST, "$.id is missing; every command needs one")
    ids.name_from(command.id, "$.id")
    ids.name_from(command.user, "$.user")
    tenant = ids.name_from(command.tenant or ids.DEFAULT_TENANT, "$.tenant")
    return _checked(command, "$", tenant)


def read_writes(writes: Raw, tenant: str) -> list[EntityCommand]:
    """What a processor asks of other entities."""
    try:
        commands = _writes.decode(writes)
        return [_checked(one, f"writes[{index}]", tenant) for index, one in enumerate(commands)]
    except (msgspec.DecodeError, RecursionError, Refused) as error:
        raise Refused(
            Code.WORKFLOW_FAILED, f"a processor's writes are malformed: {error}"
        ) from None


def _checked(command: _C, place: str, tenant: str) -> _C:
    if command.tenant not in ("", tenant):
        raise Refused(Code.BAD_REQUEST, f"{place}.tenant differs from the batch's")
    fields: dict[str, Any] = {"tenant": tenant} if place == "$" else {}
    if command.dry_run and not (place == "$" and isinstance(command, EntityCommand | Batch)):
        raise Refused(
            Code.BAD_REQUEST, f"{place}.dryRun: only a whole write to entities can be one"
        )
    if isinstance(command, NamedEvent | Invoke | AnswerTask) and command.data != NO_DATA:
        fields["data"] = document.read_object(command.data, f"{place}.data")
    if isinstance(command, OnEntity) and not (command.entity_id or command.entity_key):
        raise Refused(Code.BAD_REQUEST, f"{place} needs an entityId, or a model and an entityKey")
    if isinstance(command, OnEntity) and command.entity_key and command.model is None:
        raise Refused(Code.BAD_REQUEST, f"{place}.entityKey needs a model")
    for tag in getattr(command, "tags", None) or ():
        ids.name_from(tag, f"{place}.tags: each")
    if isinstance(command, Batch):
        fields["commands"] = [
            _checked(member, f"$.commands[{index}]", tenant)
            for index, member in enumerate(command.commands)
        ]
    if (model := getattr(command, "model", None)) is not None:
        ids.model_from(model, f"{place}.model.name")
    if isinstance(command, Create | Update | ImportSample | SaveMessage):
        fields["data"] = document.read_object(command.data, f"{place}.data")
    if isinstance(command, ImportWorkflows):
        fields["data"] = document.read(command.data, f"{place}.data")
    if isinstance(command, AnswerTask):
        fields["task_id"] = ids.uuid_from(command.task_id, "$.taskId")
        fields["writes"] = document.read(command.writes, "$.writes")
    if isinstance(command, DeleteAll):
        fields["condition"] = document.read(command.condition, "$.condition")
    if isinstance(command, DeleteMessages):
        fields["message_ids"] = tuple(ids.uuid_from(i, "$.messageIds") for i in command.message_ids)
    if entity_id := getattr(command, "entity_id", None):
        fields["entity_id"] = ids.uuid_from(entity_id, f"{place}.entityId")
    for attribute, key in _NAMES.items():
        if (name := getattr(command, attribute, None)) is not None:
            ids.name_from(name, f"{place}.{key}")
    if (if_match := getattr(command, "if_match", None)) is not None:
        fields["if_match"] = ids.transaction_from_etag(if_match, f"{place}.ifMatch")
    return replace(command, **fields)


class ReturnAddress(Struct, rename="camel"):
    id: str = ""
    reply_to: str | None = None


def return_address(message: bytes) -> ReturnAddress:
    """Whom to tell of a message that is not a command, as far as that can be made out."""
    try:
        address = msgspec.json.decode(message, type=ReturnAddress)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        return ReturnAddress()
    return ReturnAddress(address.id[:1000], address.reply_to)


class _Owned(Struct):
    tenant: str = ""


def tenant_of(message: bytes) -> str | None:
    """Whose a message is that is not a command. None if that cannot be made out."""
    try:
        named = msgspec.json.decode(message, type=_Owned).tenant
        return ids.name_from(named or ids.DEFAULT_TENANT, "$.tenant")
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError, Refused):
        return None
