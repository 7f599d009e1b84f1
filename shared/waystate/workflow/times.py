"""Instants, held everywhere as microseconds since the epoch."""

import re
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache

Clock = Callable[[], int]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_STARTS_WITH_A_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def now() -> int:
    return time.time_ns() // 1000


def of(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def moment_of(instant: int) -> datetime:
    return _EPOCH + timedelta(microseconds=instant)


def to_text(instant: int) -> str:
    """RFC 3339 of fixed width, so that text order is time order."""
    seconds, fraction = divmod(instant, 1_000_000)
    return f"{_second_as_text(seconds)}.{fraction:06}Z"


@lru_cache(maxsize=4096)
def _second_as_text(seconds: int) -> str:
    return (_EPOCH.replace(tzinfo=None) + timedelta(seconds=seconds)).isoformat()


def from_text(text: str) -> int | None:
    """None unless the text is a date or a time on a date. Without a zone it is UTC."""
    if not _STARTS_WITH_A_DATE.match(text):
        return None
    try:
        moment = datetime.fromisoformat(text)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
    return of(moment)
