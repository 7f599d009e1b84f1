"""The processor on APPROVE, in the rows that have one."""

from waystate import Task, Worker

worker = Worker("bench")


@worker.processor("approve")
async def approve(task: Task) -> None:
    task.data["approvedBy"] = task.user
