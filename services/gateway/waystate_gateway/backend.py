"""What the dialects stand on."""

import asyncio
from dataclasses import dataclass, field

from waystate.bus import Bus
from waystate.log.catalog import Catalog
from waystate.log.event_log import EventLog
from waystate.messages.commands import Command
from waystate.messages.replies import Reply
from waystate.workflow.errors import Code, Refused, quote
from waystate_projector.queries import Queries


@dataclass(frozen=True, slots=True)
class Backend:
    bus: Bus
    log: EventLog
    catalog: Catalog
    queries: Queries
    command_timeout_s: float
    stopping: asyncio.Event = field(default_factory=asyncio.Event)

    async def execute(self, command: Command) -> Reply:
        """Returns only a reply that is ok."""
        try:
            async with asyncio.timeout(self.command_timeout_s):
                reply = await self.bus.execute(command)
        except TimeoutError:
            raise Refused(
                Code.COMMAND_TIMEOUT,
                f"no engine answered within {self.command_timeout_s:g} s, and the command may "
                f"still take effect; send it again under the id {quote(command.id)}",
            ) from None
        if reply.error:
            raise Refused(reply.error.code, reply.error.message)
        return reply
