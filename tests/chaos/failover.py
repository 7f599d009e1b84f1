"""How long the partitions of an engine that is killed go unserved."""

import asyncio
import tempfile
import time
from pathlib import Path

from tests.chaos.installation import installed, start
from tests.support.definitions import APPROVAL


async def main():
    with tempfile.TemporaryDirectory() as folder:
        async with installed("cluster", Path(folder)) as installation:
            site, took = installation.site, []
            model = {"name": await site.api.new_model(APPROVAL), "version": 1}
            create = {"type": "create", "model": model, "data": {}}

            async def every_partition_serves():
                await asyncio.gather(*(site.kafka.ask(create, partition=n) for n in range(8)))

            for engine in site.having("engine") * 3:
                await asyncio.sleep(5)  # until both have their partitions
                await every_partition_serves()
                engine.kill()
                began = time.monotonic()
                await every_partition_serves()
                took.append(time.monotonic() - began)
                await start(engine)
    print(
        f"After kill -9 of an engine, every partition served in {min(took):.1f} to {max(took):.1f} s."
    )


if __name__ == "__main__":
    asyncio.run(main())
