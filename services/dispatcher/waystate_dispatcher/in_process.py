"""The workers given with `--app`, which run in the engine's process and serve every tenant."""

from dataclasses import dataclass

from waystate.worker.functions import Worker, call_function, has_function
from waystate.worker.protocol import task_of_call
from waystate.worker.task import Sql
from waystate.workflow.calls import Answer, Call, Callee


@dataclass(frozen=True, slots=True)
class InProcess:
    workers: list[Worker]

    def worker_for(self, callee: Callee) -> Worker | None:
        for worker in self.workers:
            has_tags = callee.in_process or callee.tags <= worker.tags
            if has_tags and has_function(worker, callee.kind, callee.name):
                return worker
        return None

    async def perform(self, worker: Worker, call: Call, sql: Sql) -> Answer:
        return await call_function(
            worker, call.callee.kind, call.callee.name, task_of_call(call, sql)
        )
