"""What a processor or a criterion is given."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Task:
    """One call of a processor or a criterion, for one entity."""

    entity_id: str
    transaction_id: str
    workflow: str
    transition: str | None
    """None for a criterion that chooses the workflow."""
    state: str | None
    """The state that the transition leaves. None while the workflow is being chosen."""
    parameters: str | None
    """The definition's `context`."""
    _data: dict[str, Any] | None = field(repr=False)

    @property
    def data(self) -> dict[str, Any]:
        """The entity's data. Fractions are `decimal.Decimal`, so that no digit is lost."""
        if self._data is None:
            raise LookupError('the task has no data, as the definition says "attachEntity": false')
        return self._data
