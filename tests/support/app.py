"""What the engines under test run with --app."""

import os

from waystate import Worker

worker = Worker(tags=["in-process"])


@worker.processor("stamp")
def stamp(task):
    task.data["pid"] = os.getpid()


@worker.criterion("is-large")
async def is_large(task):
    return task.data["amount"] > 100


@worker.processor("sign")
async def sign(task):
    task.answer_later()
