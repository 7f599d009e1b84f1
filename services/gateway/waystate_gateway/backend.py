"""What the dialects stand on."""

import asyncio
import time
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
    _sent_at: dict[asyncio.Future[Reply], float] = field(default_factory=dict)

    async def execute(self, command: Command) -> Reply:
        """Returns only a reply that is ok."""
        awaited = self.bus.send(command)
        self._sent_at[awaited] = time.monotonic()
        try:
            reply = await awaited
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise Refused(
                Code.COMMAND_TIMEOUT,
                f"no engine answered within {self.command_timeout_s:g} s, and the command may "
                f"still take effect; send it again under the id {quote(command.id)}",
            ) from None
        finally:
            del self._sent_at[awaited]
        if reply.error:
            raise Refused(reply.error.code, reply.error.message)
        return reply

    async def time_out_commands(self) -> None:
        """One sweep for all, which is cheaper than a timer for each."""
        while True:
            await asyncio.sleep(0.5)
            too_early = time.monotonic() - self.command_timeout_s
            for awaited, sent_at in self._sent_at.items():
                if sent_at > too_early:
                    break
                awaited.cancel()
