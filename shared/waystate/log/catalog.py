"""Models' definitions, parsed once and never older than the command that uses them."""

from collections import OrderedDict
from collections.abc import AsyncIterator

from waystate.components import lifecycle
from waystate.components.registry import Address, Component
from waystate.log import format, history
from waystate.log.event_log import EventLog
from waystate.messages.ids import ROLE_ADMIN
from waystate.workflow import document
from waystate.workflow.definition import Definitions, Workflow
from waystate.workflow.entity import ModelKey
from waystate.workflow.errors import Code, Refused

_MAX_MODELS = 1000
_UNKNOWN = Definitions(0, (), exists=False)


class Catalog:
    def __init__(self, log: EventLog) -> None:
        self._log = log
        # With each model's definitions, the `models_position` up to which they are known to hold.
        self._cache: OrderedDict[tuple[str, ModelKey], tuple[int, Definitions]] = OrderedDict()

    async def find(self, tenant: str, model: ModelKey, position: int | None = None) -> Definitions:
        """As of `position` or later, by default as of now."""
        if position is None:
            position = await self._log.models_position()
        key = (tenant, model)
        checked_at, definitions = self._cache.get(key, (-1, _UNKNOWN))
        if checked_at < position:
            if lifecycle.kind_of(model):
                return lifecycle.built_in(ROLE_ADMIN)
            stream = format.model_stream(tenant, model)
            revision, record = (await self._log.latest([stream])).get(stream, (0, None))
            _, definitions = self._cache.get(key, (-1, _UNKNOWN))  # another may have parsed it
            if record is not None and revision > definitions.revision:
                definitions = _parsed(revision, record, definitions)
            self._cache[key] = (position, definitions)
            if len(self._cache) > _MAX_MODELS:
                self._cache.popitem(last=False)
        self._cache.move_to_end(key)
        return definitions

    async def get(self, tenant: str, model: ModelKey, position: int | None = None) -> Definitions:
        definitions = await self.find(tenant, model, position)
        if not definitions.exists:
            raise Refused(
                Code.MODEL_NOT_FOUND, f"there is no model {model}; import a workflow or a sample"
            )
        return definitions

    async def at_revision(self, tenant: str, model: ModelKey, revision: int) -> Definitions:
        async for found, record in self.revisions(tenant, model, revision + 1):
            if found == revision:
                return _parsed(revision, record, _UNKNOWN)
            break
        raise Refused(Code.NOT_FOUND, f"the model {model} has no revision {revision}")

    def revisions(
        self, tenant: str, model: ModelKey, before: int = 2**62
    ) -> AsyncIterator[tuple[int, format.ModelRecord]]:
        """Newest first."""
        return history.backwards(self._log.database, format.model_stream(tenant, model), before)

    async def component(self, tenant: str, address: Address) -> Component | None:
        stream = format.component_stream(tenant, address)
        found: Component | None = (await self._log.latest([stream])).get(stream, (0, None))[1]
        return found

    async def global_extensions(self, tenant: str, domain: str) -> tuple[str, ...]:
        stream = format.directory_stream(tenant, domain)
        _, directory = (await self._log.latest([stream])).get(stream, (0, None))
        return directory.keys if directory else ()


def _parsed(revision: int, record: format.ModelRecord, before: Definitions) -> Definitions:
    if record.extension and revision == before.revision + 1:
        workflows = before.workflows
    else:
        workflows = tuple(map(Workflow.model_validate, document.loads(record.workflows)))
    return Definitions(revision, workflows, record.structure, exists=not record.deleted)
