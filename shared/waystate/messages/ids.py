"""Identifiers: how new ones are made, and which ones are taken from outside."""

import os
import re
import time

from waystate.workflow.entity import ModelKey
from waystate.workflow.errors import Code, Refused, quote
from waystate.workflow.names import checked_name

DEFAULT_TENANT = "default-tenant"
ANONYMOUS = "anonymous"

_UUID = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")


def new_id() -> str:
    """A version 7 UUID. Ids that rise with time keep inserts at the end of each index."""
    millisecond, rest = divmod(time.time_ns(), 1_000_000)
    fraction = rest * 4096 // 1_000_000
    random = os.urandom(8)
    digits = f"{millisecond:012x}7{fraction:03x}{random[0] & 0x3F | 0x80:02x}{random[1:].hex()}"
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


def uuid_from(text: str, place: str) -> str:
    if not _UUID.fullmatch(text):
        raise Refused(Code.BAD_REQUEST, f"{place} must be a UUID, not {quote(text)}")
    return text.lower()


def name_from(text: str, place: str) -> str:
    try:
        return checked_name(text)
    except ValueError as error:
        raise Refused(Code.BAD_REQUEST, f"{place} {error}") from None


def model_from(model: ModelKey, place: str) -> ModelKey:
    if "/" in name_from(model.name, place):
        raise Refused(Code.BAD_REQUEST, f"{place} must not hold a slash, as it is part of URLs")
    return model


def transaction_from_etag(etag: str, place: str) -> str | None:
    """An ETag is a transaction id, quoted or bare. None for `*`, which any version matches."""
    bare = etag.strip().removeprefix("W/").strip('"')
    return None if bare == "*" else name_from(bare, place).lower()
