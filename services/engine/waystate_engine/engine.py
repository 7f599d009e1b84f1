"""The life of a command: take a batch, read, decide, commit, reply.

Two loops do that for all commands, so that reading goes on during a commit. A command gets a task
of its own only when it steps aside: for a call, or for something that the read did not bring.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from msgspec.structs import replace

from waystate.background import Tasks, stop, wait_at_most
from waystate.log.database import Conflict, DiskFull, Statement, Unavailable, Unstorable
from waystate.log.event_log import Entry, Snapshot, Writes
from waystate.log.timer_table import FollowUp, TimerKey
from waystate.messages import commands, ids
from waystate.messages.commands import Command, ModelCommand, Writing
from waystate.messages.ids import new_id
from waystate.messages.replies import Reply
from waystate.supervision import Supervisor
from waystate.telemetry import metrics, tracing
from waystate.workflow.definition.roles import EVERY_ROLE
from waystate.workflow.records import retries
from waystate.workflow.records.entity import TIMER
from waystate.workflow.records.waits import CONTINUE
from waystate.workflow.run.context import DEFAULT_MAX_STATE_VISITS, Context
from waystate.workflow.values import times
from waystate.workflow.values.errors import Code, Failure, Refused, quote
from waystate_engine import (
    guards,
    inspections,
    invocations,
    messages,
    models,
    plain_writes,
    purges,
    receipts,
    replies,
    sent_signals,
    store,
    task_answers,
)
from waystate_engine.batches import Batches
from waystate_engine.calls import RunAgain
from waystate_engine.entities import EntityDecider
from waystate_engine.job import Decision, Job, Surroundings, Told
from waystate_engine.turns import Turns

_OUTAGE_S = 3  # how long a caller who is waiting is kept waiting for the database
_FOLLOW_UPS_S = 2
_PAUSE_AFTER_S = 0.01

_Committed = Callable[[Exception | None], None]

logger = logging.getLogger("waystate")


class Engine:
    def __init__(
        self,
        around: Surroundings,
        *,
        max_state_visits: int = DEFAULT_MAX_STATE_VISITS,
        policies: retries.Policies = retries.BUILT_IN,
        clock: times.Clock = times.now,
    ) -> None:
        self.on_commit: list[Callable[[Writes], None]] = []  # of more than records and a receipt
        self._around = around
        self._max_state_visits = max_state_visits
        self._policies = policies
        self._clock = clock
        self._unread = Batches[Job]()
        self._uncommitted = Batches[tuple[Entry, _Committed]]()
        self._turns = Turns[Job](self._unread.put)
        self._aside = Tasks()
        self._unanswered = 0
        self._all_answered: asyncio.Event | None = None  # while it stops
        self._awaited: set[asyncio.Future[Reply]] = set()
        self._loop = asyncio.get_running_loop()  # before Python 3.12, each asking is a system call

    @asynccontextmanager
    async def running(
        self, supervisor: Supervisor | None = None, drain_s: float = 2
    ) -> AsyncIterator[None]:
        metrics.commands_in_flight.set_function(lambda: self._unanswered)
        running = (supervisor or Supervisor()).running
        try:
            async with (
                running("log writer", self._commit_and_reply(), self._uncommitted.has_work),
                running("log reader", self._read_and_decide(), self._unread.has_work),
            ):
                try:
                    yield
                finally:
                    if self._unanswered:
                        self._all_answered = asyncio.Event()
                        await wait_at_most(self._all_answered, drain_s)
                    await stop(self._awaited, 0)
        finally:
            await self._aside.stop()

    def backed_up(self) -> asyncio.Event | None:
        """A reader then waits. Thousands of commands taken early cost an eighth in collections."""
        return self._unread.backed_up() or self._uncommitted.backed_up()

    def submit(
        self, command: Command, delivery: str, can_wait: bool = False
    ) -> asyncio.Future[Reply]:
        awaited, answer = self._awaiting()
        self.start(command, delivery, answer, can_wait)
        return awaited

    def start(self, command: Command, delivery: str, answer: Told, can_wait: bool = False) -> None:
        """Commands for one entity run in the order in which they were submitted.

        One that can wait is a producer's own, and no gateway has vouched for its roles.
        """
        if failure := guards.false_claim(command):
            return answer(Reply.refusing(command.id, failure))
        if can_wait and EVERY_ROLE in command.roles:
            command = replace(command, roles=tuple(r for r in command.roles if r != EVERY_ROLE))
        self._enter(command, delivery, answer, can_wait=can_wait)

    def fire(
        self, key: TimerKey, follow_up: FollowUp | None = None, *, nested: bool = False
    ) -> asyncio.Future[Reply]:
        command = commands.Transition(
            id=ids.timer_id(key.entity_id, key.due, key.transition),
            tenant=key.tenant,
            user=follow_up.user if follow_up else TIMER,
            roles=follow_up.roles if follow_up else (EVERY_ROLE,),
            traceparent=tracing.current(),
            entity_id=key.entity_id,
            transition=key.transition,
        )
        awaited, answer = self._awaiting()
        self._enter(command, new_id(), answer, key, follow_up, nested=nested)
        return awaited

    def _submit_a_part(self, command: Command, delivery: str) -> asyncio.Future[Reply]:
        awaited, answer = self._awaiting()
        self._enter(command, delivery, answer, nested=True)
        return awaited

    def _awaiting(self) -> tuple[asyncio.Future[Reply], Told]:
        """Cancelling the future does not stop the command. An engine that stops cancels it."""
        awaited: asyncio.Future[Reply] = self._loop.create_future()
        self._awaited.add(awaited)

        def answer(reply: Reply) -> None:
            self._awaited.discard(awaited)
            if not awaited.done():
                awaited.set_result(reply)

        return awaited, answer

    def _enter(
        self,
        command: Command,
        delivery: str,
        answer: Told,
        timer: TimerKey | None = None,
        follow_up: FollowUp | None = None,
        *,
        nested: bool = False,
        can_wait: bool = False,
    ) -> None:
        context = Context(
            command.tenant,
            command.user,
            command.id,
            new_id(),
            self._clock,
            self._max_state_visits,
            command.roles,
            command.dry_run,
            seed=new_id(),  # the audit shows a refusal's transaction id, and must not foretell ids
            policies=self._policies,
            via=command.via,
        )
        job = Job(self._around, command, delivery, context, answer, self._save_progress)
        job.timer, job.follow_up, job.can_wait = timer, follow_up, can_wait
        self._unanswered += 1
        # A command on a model holds back those after it, which may need what it defines. Not a part
        # of another command, which that command on a model may be waiting for.
        job.turn = self._turns.enter(job, job.lanes(), None if nested else job.definitions_lane)

    async def _read_and_decide(self) -> None:
        while True:
            jobs = await self._unread.take()
            snapshots, began = await store.read(self._around.log, jobs), time.perf_counter()
            with self._uncommitted.filling():
                for job, snapshot in zip(jobs, snapshots, strict=True):
                    if not self._decide_if_plain(job, snapshot):
                        self._run_until_it_steps_aside(job, self._decide(job, snapshot))
                    if time.perf_counter() > began + _PAUSE_AFTER_S:
                        await asyncio.sleep(0)
                        began = time.perf_counter()

    def _decide_if_plain(self, job: Job, snapshot: Snapshot | Exception) -> bool:
        try:
            if isinstance(snapshot, Exception):
                return False
            if (entry := plain_writes.entry_for(job, snapshot)) is None:
                return False
        except Exception as error:
            self._try_again_or_refuse(job, error)
            return True
        size = len(entry.writes.records[0][3])
        self._uncommitted.put((entry, partial(self._committed_if_plain, job, entry)), size)
        return True

    async def _decide(self, job: Job, snapshot: Snapshot | Exception) -> None:
        try:
            if isinstance(snapshot, Exception):
                return self._try_again_or_refuse(job, snapshot)
            if first := receipts.earlier_reply(job, snapshot):
                return self._reply(job, await receipts.repeated(job, first))
            if snapshot.keys and not self._turns.widen(job.turn, job.lanes_behind_keys(snapshot)):
                return None
            job.begin(snapshot)
            try:
                decision = await self._decision_on(job)
                entry = None if job.only_reads else await receipts.entry_for(job, decision)
                if entry and decision.reply.ok and (transaction := job.sql.for_commit()):
                    await self._around.log.append([entry], within=transaction)
                    entry = None
            finally:
                if job.sql.transaction:
                    await job.sql.close()
        except Exception as error:
            return self._try_again_or_refuse(job, error)
        if entry is None:
            return self._committed(job, decision, None)
        if job.shared and not self._turns.widen(job.turn, job.contest(job.shared)):
            return None
        size = sum(len(record) for *_, record in entry.writes.records)
        self._uncommitted.put((entry, partial(self._committed, job, decision)), size)

    async def _decision_on(self, job: Job) -> Decision:
        command = job.command
        try:
            if isinstance(command, Writing):
                return await EntityDecider(job).decide(command)
            if isinstance(command, commands.Inspect):
                return await inspections.decide(job, command)
            if isinstance(command, commands.AnswerTask):
                return await task_answers.decide(job, command)
            await job.step_aside()
            if isinstance(command, commands.Signal):
                return await sent_signals.decide(job, command)
            if isinstance(command, commands.Invoke):
                return await invocations.decide(job, command)
            if isinstance(command, ModelCommand):
                definitions = await self._around.catalog.find(command.tenant, command.model)
                guards.require_of_a_named_user(job.context, definitions, ids.ROLE_ADMIN)
                return await models.decide(job, command)
            if isinstance(command, commands.DeleteAll):
                return await purges.decide(job, command, self._submit_a_part)
            return await messages.decide(job, command)
        except Refused as refused:
            return Decision(Reply.refusing(command.id, refused.failure))

    async def _commit_and_reply(self) -> None:
        while True:
            batch = await self._uncommitted.take()
            outcomes = await store.commit(self._around.log, [entry for entry, _ in batch])
            for (_, committed), outcome in zip(batch, outcomes, strict=True):
                committed(outcome)

    def _committed_if_plain(self, job: Job, entry: Entry, error: Exception | None) -> None:
        if error:
            return self._try_again_or_refuse(job, error)
        assert entry.receipt is not None
        if entry.writes.statements:
            self._tell_listeners(entry.writes)
        self._turns.leave(job.turn)
        self._answer(job, entry.receipt.reply)

    def _committed(self, job: Job, decision: Decision, error: Exception | None) -> None:
        if error:
            return self._try_again_or_refuse(job, error)
        if decision.writes.statements:
            self._tell_listeners(decision.writes)
        self._reply(
            job, decision.reply, () if job.timer or job.only_reads else decision.writes.awaited
        )

    def _tell_listeners(self, writes: Writes) -> None:
        for listener in self.on_commit:
            listener(writes)

    def _reply(
        self, job: Job, reply: Reply, awaited: Sequence[tuple[TimerKey, FollowUp]] = ()
    ) -> None:
        if reply.continued_by:
            self._turns.narrow(job.turn, job.lanes_contested)
            self._aside.spawn(self._follow(job, reply), job.variables)
            return
        self._turns.leave(job.turn)
        if awaited:
            self._aside.spawn(self._answer_after(job, reply, awaited), job.variables)
        else:
            self._answer(job, reply)

    async def _answer_after(
        self, job: Job, reply: Reply, awaited: Sequence[tuple[TimerKey, FollowUp]]
    ) -> None:
        """So that the caller's next read sees them. The scheduler would fire them all the same."""
        await asyncio.wait([self.fire(*one) for one in awaited], timeout=_FOLLOW_UPS_S)
        self._answer(job, reply)

    def _answer(self, job: Job, reply: Reply) -> None:
        self._unanswered -= 1
        if self._all_answered and not self._unanswered:
            self._all_answered.set()
        outcome, kind = reply.error.code if reply.error else "OK", commands.type_of(job.command)
        metrics.command_seconds.observe(time.perf_counter() - job.entered, kind, outcome)
        try:
            job.answer(reply)
        except Exception:  # or it would end the loop that commits
            logger.exception("the reply to command %r was not sent", job.command.id)

    def _try_again_or_refuse(self, job: Job, error: Exception) -> None:
        if isinstance(error, RunAgain):
            return self._unread.put(job)
        if isinstance(error, Conflict):  # decide again, on what the winner left
            job.calls.lost_a_race()
            if self._turns.widen(
                job.turn, job.contest(job.contested)
            ):  # or each round has one winner
                self._unread.put(job)
            return None
        if isinstance(error, Unavailable):
            job.outage_began = job.outage_began or time.monotonic()
            is_over = type(error) is DiskFull or time.monotonic() > job.outage_began + _OUTAGE_S
            if job.can_wait or not is_over:  # if the commit went through, its receipt will say so
                self._loop.call_later(0.5, self._unread.put, job)
                return None
        self._reply(job, Reply.refusing(job.command.id, _failure_of(job.command, error)))

    def _run_until_it_steps_aside(self, job: Job, deciding: Coroutine[Any, Any, None]) -> None:
        """Most commands need only the read, and a task each would cost more than their runs."""
        job.is_aside = False
        try:
            awaited = job.variables.run(deciding.send, None)
        except StopIteration:
            return
        job.is_aside = True
        if awaited is None:
            self._aside.spawn(deciding, job.variables)
        else:  # it has come to a future without stepping aside first
            awaited.add_done_callback(lambda _: self._aside.spawn(deciding, job.variables))

    async def _follow(self, job: Job, first: Reply) -> None:
        """Fires the timer that takes up the command's run, and gives that run's reply."""
        assert first.continued_by is not None
        key = TimerKey(job.command.tenant, first.entity_id or "", CONTINUE, first.continued_by.due)
        try:
            reply = await replies.continued(job, first, await self.fire(key, nested=True))
        except Exception as error:
            reply = Reply.refusing(job.command.id, _failure_of(job.command, error))
        self._reply(job, reply)

    async def _save_progress(self, statements: list[Statement]) -> None:
        saved: asyncio.Future[Exception | None] = self._loop.create_future()

        def committed(error: Exception | None) -> None:
            if not saved.done():
                saved.set_result(error)

        self._uncommitted.put((Entry(None, Writes(statements=statements)), committed))
        if error := await saved:
            raise error


def _failure_of(command: Command, error: Exception) -> Failure:
    if isinstance(error, Unavailable):
        problem = f"{error.summary}; send the command again under the id {quote(command.id)}"
        return Failure.of(Code.UNAVAILABLE, problem)
    if isinstance(error, Unstorable):
        problem = f"the database cannot hold this, as with a key that is too long: {error}"
        return Failure.of(Code.BAD_REQUEST, problem)
    logger.error("command %r failed", command.id, exc_info=error)
    return Failure.of(Code.SERVER_ERROR, "the engine failed; its log has the cause")
