"""The life of a command: wait for its turn, read, decide, commit, reply."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from waystate.background import Bell, running
from waystate.log import format
from waystate.log.database import Conflict, Unavailable
from waystate.log.event_log import Entry, Receipt, Snapshot, command_key
from waystate.messages import commands
from waystate.messages.commands import Batch, Command, EntityCommand, ModelCommand
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply
from waystate.workflow import times
from waystate.workflow.calls import NO_DATA
from waystate.workflow.draft import DEFAULT_MAX_STATE_VISITS, Context
from waystate.workflow.entity import CONTINUE, Timer
from waystate.workflow.errors import Code, Failure, Refused, quote
from waystate_engine import inspecting, invoking, messages, models, purging
from waystate_engine.attempt import Attempt, Decision, RunAgain, Surroundings
from waystate_engine.entities import EntityDecider
from waystate_engine.lanes import Lanes, Locks, Occupied
from waystate_engine.sql import CommandSql
from waystate_engine.store import Store

logger = logging.getLogger("waystate")


@dataclass(slots=True)
class _Job:
    command: Command
    delivery: str
    key: str
    streams: list[str]
    attempt: Attempt
    contested: Sequence[str] = ()
    excludes_others: bool = False


class Engine:
    def __init__(
        self,
        around: Surroundings,
        *,
        max_state_visits: int = DEFAULT_MAX_STATE_VISITS,
        clock: times.Clock = times.now,
    ) -> None:
        self._around = around
        self._max_state_visits = max_state_visits
        self._clock = clock
        self._store = Store(around.log)
        self._lanes = Lanes()
        self._locks = Locks()
        self._occupied = Occupied()
        self.timer_due = Bell()  # rings for one that is due as it is armed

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
        named = [command] if isinstance(command, commands.Inspect) else commands.members(command)
        streams = [format.entity_stream(tenant, one.entity_id) for one in named if one.entity_id]
        for one in named:
            if (key := commands.business_key(one)) and one.model:
                streams.append(format.key_stream(tenant, one.model, key))
        context = Context(
            tenant,
            command.user,
            command.id,
            new_id(),
            self._clock,
            self._max_state_visits,
            command.roles,
            command.dry_run,
        )
        attempt = Attempt(self._around, context, timer, streams)
        job = _Job(command, delivery, command_key(tenant, command.id), streams, attempt)
        # A command on a model holds back those after it, which may need what it defines.
        definitions = f"definitions of {tenant}"
        lanes = [job.key, *([definitions] if isinstance(command, ModelCommand) else streams)]
        if commands.only_reads(command):
            lanes = []  # so that a processor can read the entity that is waiting for it
        elif timer and timer.transition == CONTINUE:
            lanes = [job.key]  # the entity is busy, and other commands are told so at once
        else:
            job.excludes_others = not isinstance(command, commands.Create)
        # Not a part of another command, which that command on a model may be waiting for.
        after = job.key if nested else definitions
        return self._lanes.enter(lanes, partial(self._execute, job), after=after)

    async def _execute(self, job: _Job) -> Reply:
        while True:
            try:
                if not job.contested:
                    return await self._try(job)
                async with self._locks.holding(job.contested):  # or each round has one winner
                    return await self._try(job)
            except RunAgain:
                continue
            except Conflict:
                job.attempt.lost_a_race()  # decide again on what the winner left
            except Unavailable:
                await asyncio.sleep(1)  # if the commit went through, its receipt will say so
            except Exception:
                logger.exception("command %r failed", job.command.id)
                failure = Failure.of(Code.SERVER_ERROR, "the engine failed; its log has the cause")
                return Reply.refusing(job.command.id, failure)

    async def _try(self, job: _Job) -> Reply:
        snapshot = await self._store.snapshot(job.key, job.streams)
        only_reads, fingerprint = (
            commands.only_reads(job.command),
            commands.fingerprint(job.command),
        )
        receipts = () if only_reads else snapshot.receipts.get(job.key, ())
        if earlier := _earlier_reply(job, fingerprint, receipts):
            return earlier
        entities = _entities_of(job, snapshot) if job.excludes_others else ()
        if entities and not await self._occupied.take(entities):
            raise RunAgain
        job.attempt.begin(snapshot)
        try:
            decision = await self._decide(job.attempt, job.command)
            job.contested, reply = decision.contested, decision.reply
            if not only_reads:
                only_for = job.delivery if reply.error and reply.error.retryable else None
                kept = reply if reply.data == NO_DATA else replace(reply, data=NO_DATA)
                receipt = Receipt(job.key, len(receipts) + 1, fingerprint, only_for, kept)
                await self._commit(Entry(receipt, decision.writes), job.attempt.sql)
                for _, timer in decision.writes.timers:
                    if timer.due <= self._clock():
                        self.timer_due.ring()
            return reply
        finally:
            self._occupied.vacate(entities)
            await job.attempt.sql.close()

    async def _commit(self, entry: Entry, sql: CommandSql) -> None:
        if entry.receipt.reply.ok and (transaction := sql.for_commit()):
            await self._around.log.append([entry], within=transaction)
        else:
            await sql.close()
            await self._store.commit(entry)

    async def _decide(self, attempt: Attempt, command: Command) -> Decision:
        try:
            if isinstance(command, EntityCommand | Batch):
                return await EntityDecider(attempt).decide(command)
            if isinstance(command, commands.Inspect):
                return await inspecting.decide(attempt, command)
            if isinstance(command, commands.Invoke):
                return await invoking.decide(attempt, command)
            if isinstance(command, ModelCommand):
                return await models.decide(attempt, command)
            if isinstance(command, commands.DeleteAll):
                return await purging.decide(attempt, command, partial(self._enter, nested=True))
            return await messages.decide(attempt, command)
        except Refused as refused:
            return Decision(Reply.refusing(command.id, refused.failure))


def _entities_of(job: _Job, snapshot: Snapshot) -> list[str]:
    return [
        format.holder_stream(name, snapshot.keys[name][1].holder or "")
        if name in snapshot.keys
        else name
        for name in job.streams
    ]


def _earlier_reply(job: _Job, fingerprint: bytes, receipts: Sequence[Receipt]) -> Reply | None:
    """After a retryable refusal the sender's retry runs, while Kafka's redelivery does not."""
    for receipt in receipts:
        if receipt.fingerprint != fingerprint:
            problem = f"the id {quote(job.command.id)} was used for a different command"
            return Reply.refusing(job.command.id, Failure.of(Code.IDEMPOTENCY_CONFLICT, problem))
        if receipt.delivery in (None, job.delivery):
            return receipt.reply
    return None
