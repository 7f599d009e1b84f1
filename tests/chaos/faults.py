"""Each fault breaks one thing, and returns once it has put that thing back."""

import asyncio
import signal
from contextlib import suppress

from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaError

from tests.chaos.installation import signal_all, start
from waystate.crash_points import CrashPoint

# Past Kafka's session timeout, a worker's three keep-alives, and PostgreSQL's patience.
_FROZEN_S = {"cluster": 11, "embedded": 7}
_NEEDS_KAFKA = (CrashPoint.BEFORE_OFFSET, CrashPoint.BEFORE_RELAY, CrashPoint.AFTER_RELAY)


def menu(installation):
    """Each is a fault's name and its target."""
    parts, on_kafka = installation.parts, bool(installation.site.kafka)
    faults = [(name, part) for name in ("kill", "freeze") for part in parts]
    faults += [("restart", part) for part in parts if part != "postgres"]
    faults += [("cut", part) for part in installation.links]
    faults += [("crash", point) for point in CrashPoint if on_kafka or point not in _NEEDS_KAFKA]
    return faults + [("rebalance", "engine"), ("redeliver", "engine")] * on_kafka


async def inject(installation, random, name, target):
    await globals()[f"_{name}"](installation, random, target)


async def _kill(installation, random, part):
    process = random.choice(installation.parts[part])
    signal_all(process, signal.SIGKILL)
    process.wait()
    await asyncio.sleep(random.uniform(0, 2))
    await start(process)


async def _restart(installation, random, part):
    process = random.choice(installation.parts[part])
    code = await asyncio.to_thread(process.stop)
    assert code == 0 or part == "kafka", f"{part} stopped with {code}:\n{process.output[-3000:]}"
    await start(process)


async def _freeze(installation, random, part):
    process = random.choice(installation.parts[part])
    signal_all(process, signal.SIGSTOP)
    try:
        await asyncio.sleep(_FROZEN_S["cluster" if installation.site.kafka else "embedded"])
    finally:
        signal_all(process, signal.SIGCONT)


async def _cut(installation, random, part):
    await random.choice(installation.links[part]).cut(random.uniform(0, 3))


async def _crash(installation, random, point):
    """All of the role are armed, as the point may be on the path of its leader alone."""
    processes = installation.site.having(
        "projector" if point is CrashPoint.BEFORE_VIEWS else "engine"
    )
    armed = {"WAYSTATE_CRASH_AT": f"{point}:{random.randint(2, 6)}"}
    await asyncio.gather(*(asyncio.to_thread(process.stop) for process in processes))
    for process in processes:
        process.start(**armed)
    async with asyncio.timeout(90):
        while not any(process.has_ended for process in processes):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    assert any(f"crashing at {point}" in process.output for process in processes)
    for process in processes:
        await asyncio.to_thread(process.stop)
    await installation.site.start(processes)


async def _rebalance(installation, _random, _part, back_by=0):
    """A stranger joins the engines' group, holds some partitions, and leaves."""
    kafka = installation.site.kafka
    stranger = AIOKafkaConsumer(
        kafka.commands,
        bootstrap_servers=kafka.address,
        group_id=f"{kafka.prefix}.engines",
        enable_auto_commit=False,
        session_timeout_ms=6000,
    )
    try:
        await stranger.start()
        async with asyncio.timeout(60):
            while back_by:
                with suppress(KafkaError):
                    done = {p: await stranger.committed(p) or 0 for p in stranger.assignment()}
                    if done:
                        await stranger.commit({p: max(0, at - back_by) for p, at in done.items()})
                        break
                await asyncio.sleep(0.2)
    finally:
        await stranger.stop()


async def _redeliver(installation, random, part):
    """It also winds their offsets back."""
    await _rebalance(installation, random, part, back_by=200)
