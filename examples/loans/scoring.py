from waystate import Task, Worker

worker = Worker(tags=["loans"])


@worker.processor("score")
def score(task: Task) -> None:
    task.data["monthly"] = task.data["amount"] // task.data["months"]


@worker.criterion("is-affordable")
async def is_affordable(task: Task) -> bool:
    return bool(task.data["monthly"] * 3 <= task.data["income"])
