"""JSON Merge Patch, RFC 7386."""

from typing import Any

from msgspec import Raw

from waystate.workflow import document


def patched(data: Raw, patch: Raw) -> Raw:
    merged = _merge(document.loads(data), document.loads(patch))
    return document.read_object(document.dumps(merged), "the patched data")


def _merge(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    merged = target if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = _merge(merged.get(name), value)
    return merged
