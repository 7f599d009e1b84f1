"""The harness's worker. It notes each call in a file that all its processes share."""

import asyncio
import json
import os
import random

from waystate import Worker

worker = Worker("chaos")
_calls = os.open(os.environ["CHAOS_CALLS"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


def _register(name):
    @worker.processor(name)
    async def process(task):
        question = [name, task.data["write"], task.data["count"]]
        call = {"question": json.dumps(question), "task": task.id, "entity": task.entity_id}
        os.write(_calls, json.dumps(call).encode() + b"\n")
        await asyncio.sleep(random.uniform(0, 0.1))
        task.data[name] = task.data["write"]


_register("first")
_register("second")
