"""The life of a command: wait for its turn, read, decide, commit, reply."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from waystate.background import running
from waystate.log import format
from waystate.log.database import Conflict, Unavailable
from waystate.log.event_log import Entry, Receipt, command_key
from waystate.messages import commands
from waystate.messages.commands import Batch, Command, EntityCommand, ModelCommand
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply
from waystate.workflow import run, times
from waystate.workflow.entity import Timer
from waystate.workflow.errors import Code, Failure, Refused, quote
from waystate_engine import messages, models, purging
from waystate_engine.attempt import Attempt, Decision, Surroundings
from waystate_engine.entities import EntityDecider
from waystate_engine.lanes import Lanes
from waystate_engine.store import Store

logger = logging.getLogger("waystate")


@dataclass(slots=True)
class _Job:
    command: Command
    delivery: str
    key: str
    streams: list[str]
    attempt: Attempt
    extends_a_schema: bool = False


class Engine:
    def __init__(
        self,
        around: Surroundings,
        *,
        max_state_visits: int = run.DEFAULT_MAX_STATE_VISITS,
        clock: times.Clock = times.now,
    ) -> None:
        self._around = around
        self._max_state_visits = max_state_visits
        self._clock = clock
        self._store = Store(around.log)
        self._lanes = Lanes()
        self._extending = asyncio.Lock()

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
        return self._enter(command, delivery, timer, nested=False)

    def _enter(
        self, command: Command, delivery: str, timer: Timer | None = None, *, nested: bool
    ) -> asyncio.Future[Reply]:
        tenant = command.tenant
        streams = [
            format.entity_stream(tenant, member.entity_id)
            for member in commands.members(command)
            if member.entity_id
        ]
        context = run.Context(
            tenant,
            command.user,
            command.id,
            new_id(),
            self._clock,
            self._max_state_visits,
            command.roles,
        )
        attempt = Attempt(self._around, context, timer)
        job = _Job(command, delivery, command_key(tenant, command.id), streams, attempt)
        # A command on a model holds back those after it, which may need what it defines.
        definitions = f"definitions of {tenant}"
        lanes = [job.key, *([definitions] if isinstance(command, ModelCommand) else streams)]
        # Not a part of another command, which that command on a model may be waiting for.
        after = job.key if nested else definitions
        return self._lanes.enter(lanes, partial(self._execute, job), after=after)

    async def _execute(self, job: _Job) -> Reply:
        while True:
            try:
                if not job.extends_a_schema:
                    return await self._try(job)
                async with self._extending:  # else each round would have one winner among many
                    return await self._try(job)
            except Conflict:
                continue  # another command wrote first: decide again on what it left
            except Unavailable:
                await asyncio.sleep(1)  # if the commit went through, its receipt will say so
            except Exception:
                logger.exception("command %r failed", job.command.id)
                failure = Failure.of(Code.SERVER_ERROR, "the engine failed; its log has the cause")
                return Reply.refusing(job.command.id, failure)

    async def _try(self, job: _Job) -> Reply:
        snapshot = await self._store.snapshot(job.key, job.streams)
        fingerprint = commands.fingerprint(job.command)
        receipts = snapshot.receipts.get(job.key, [])
        if earlier := _earlier_reply(job, fingerprint, receipts):
            return earlier
        job.attempt.begin(snapshot)
        decision = await self._decide(job.attempt, job.command)
        job.extends_a_schema = decision.extends_a_schema
        reply = decision.reply
        only_for = job.delivery if reply.error is not None and reply.error.retryable else None
        receipt = Receipt(job.key, len(receipts) + 1, fingerprint, only_for, reply)
        await self._store.commit(Entry(receipt, decision.writes))
        return reply

    async def _decide(self, attempt: Attempt, command: Command) -> Decision:
        try:
            if isinstance(command, EntityCommand | Batch):
                return await EntityDecider(attempt).decide(command)
            if isinstance(command, ModelCommand):
                return await models.decide(attempt, command)
            if isinstance(command, commands.DeleteAll):
                return await purging.decide(attempt, command, partial(self._enter, nested=True))
            return await messages.decide(attempt, command)
        except Refused as refused:
            return Decision(Reply.refusing(command.id, refused.failure))


def _earlier_reply(job: _Job, fingerprint: bytes, receipts: list[Receipt]) -> Reply | None:
    """After a retryable refusal the sender's retry runs, while Kafka's redelivery does not."""
    for receipt in receipts:
        if receipt.fingerprint != fingerprint:
            problem = f"the id {quote(job.command.id)} was used for a different command"
            return Reply.refusing(job.command.id, Failure.of(Code.IDEMPOTENCY_CONFLICT, problem))
        if receipt.delivery in (None, job.delivery):
            return receipt.reply
    return None
