"""The life of a command: wait for its turn, read, decide, commit, reply."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from waystate.background import running
from waystate.log import format
from waystate.log.catalog import Catalog
from waystate.log.database import Conflict, Unavailable
from waystate.log.event_log import Entry, EventLog, Receipt, command_key
from waystate.messages import commands
from waystate.messages.commands import Command, ImportWorkflows
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply
from waystate.workflow import run, times
from waystate.workflow.entity import Timer
from waystate.workflow.errors import Code, Failure, quote
from waystate_engine.deciding import Decider, Perform
from waystate_engine.lanes import Lanes
from waystate_engine.store import Store

logger = logging.getLogger("waystate")


class Engine:
    def __init__(
        self,
        log: EventLog,
        catalog: Catalog,
        perform: Perform,
        *,
        max_state_visits: int = run.DEFAULT_MAX_STATE_VISITS,
        clock: times.Clock = times.now,
    ) -> None:
        self._catalog = catalog
        self._perform = perform
        self._max_state_visits = max_state_visits
        self._clock = clock
        self._store = Store(log)
        self._lanes = Lanes()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with running(self._store.run()):
            try:
                yield
            finally:
                await self._lanes.tasks.stop(grace_s=2)

    def submit(
        self, command: Command, delivery: str, timer: Timer | None = None
    ) -> asyncio.Future[Reply]:
        """Commands for one entity run in the order in which they were submitted."""
        key = command_key(command.tenant, command.id)
        streams = [
            format.entity_stream(command.tenant, member.entity_id)
            for member in commands.members(command)
            if member.entity_id
        ]
        lanes = [key, *streams]
        # An import holds back the commands after it, which may need what it defines.
        definitions = f"definitions of {command.tenant}"
        if isinstance(command, ImportWorkflows):
            lanes.append(definitions)
        work = partial(self._execute, command, key, streams, delivery, timer)
        return self._lanes.enter(lanes, work, after=definitions)

    async def _execute(
        self, command: Command, key: str, streams: list[str], delivery: str, timer: Timer | None
    ) -> Reply:
        while True:
            try:
                return await self._try(command, key, streams, delivery, timer)
            except Conflict:
                continue  # another engine wrote first: decide again on what it left
            except Unavailable:
                await asyncio.sleep(1)  # if the commit went through, its receipt will say so
            except Exception:
                logger.exception("command %r failed", command.id)
                failure = Failure.of(Code.SERVER_ERROR, "the engine failed; its log has the cause")
                return Reply.refusing(command.id, failure)

    async def _try(
        self, command: Command, key: str, streams: list[str], delivery: str, timer: Timer | None
    ) -> Reply:
        snapshot = await self._store.snapshot(key, streams)
        fingerprint = commands.fingerprint(command)
        receipts = snapshot.receipts.get(key, [])
        if earlier := _earlier_reply(command, fingerprint, delivery, receipts):
            return earlier
        context = run.Context(
            command.tenant, command.user, command.id, new_id(), self._clock, self._max_state_visits
        )
        decider = Decider(self._catalog, self._perform, context, snapshot, timer)
        decision = await decider.decide(command)
        reply = decision.reply
        may_retry = reply.error is not None and reply.error.retryable
        receipt = Receipt(
            key, len(receipts) + 1, fingerprint, delivery if may_retry else None, reply
        )
        await self._store.commit(Entry(receipt, decision.records, decision.timers))
        return reply


def _earlier_reply(
    command: Command, fingerprint: bytes, delivery: str, receipts: list[Receipt]
) -> Reply | None:
    """After a retryable refusal the sender's retry runs, while Kafka's redelivery does not."""
    for receipt in receipts:
        if receipt.fingerprint != fingerprint:
            problem = f"the id {quote(command.id)} was used for a different command"
            return Reply.refusing(command.id, Failure.of(Code.IDEMPOTENCY_CONFLICT, problem))
        if receipt.delivery in (None, delivery):
            return receipt.reply
    return None
