"""The worker of the order example."""

from waystate import Task, Worker

worker = Worker(tags=["orders"])


@worker.processor("price")
def price(task: Task) -> None:
    task.data["total"] = task.data["quantity"] * task.data["unitPrice"]


@worker.criterion("has-credit")
async def has_credit(task: Task) -> bool:
    return bool(task.data["total"] <= task.data["creditLimit"])
