"""Runs faults on a cluster and on an embedded server, and checks the promises."""

import argparse
import asyncio
import shutil
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from tests.chaos.checker import violations
from tests.chaos.installation import installed
from tests.chaos.run import drawn, under_faults


async def one_run(kind, seed, count):
    folder = Path(tempfile.mkdtemp(prefix=f"waystate-chaos-{kind}-"))
    print(f"{kind}: {count} faults, with the logs in {folder}", flush=True)
    async with installed(kind, folder) as installation:
        plan = drawn(installation, seed, count)
        evidence = await under_faults(installation, seed, plan, partial(print, flush=True))
    broken, writes = violations(evidence), evidence.history.writes
    for name, cases in broken.items():
        print(f"BROKEN: {name}, {len(cases)} times", *cases[:5], sep="\n  ")
    if not broken:
        shutil.rmtree(folder)
    changes = sum(map(len, evidence.changes.values()))
    faults = Counter(name for name, _ in plan)
    return {
        "Faults": count,
        **{f"… {name}": faults[name] for name in ("kill", "restart", "freeze", "cut", "crash", "rebalance", "redeliver")},
        "Writes acknowledged": sum(1 for w in writes if w.reply or w.is_in_sequence),
        "… after a retry": sum(1 for w in writes if w.reply and w.tries > 1),
        "Writes refused": sum(1 for w in writes if w.refusal),
        "Reads": len(evidence.history.reads),
        "Timers and tasks that had to finish": sum("kind" in c[0]["entity"] for c in evidence.changes.values() if c),
        "Events published again": len(evidence.published) - changes,
        "Calls made again": len(evidence.calls) - len({call["task"] for call in evidence.calls}),
        "Broken promises": sum(map(len, broken.values())),
    }  # fmt: skip


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cluster", type=int, default=160, help="how many faults")
    parser.add_argument("--embedded", type=int, default=40, help="how many faults")
    parser.add_argument("--seed", type=int, default=1)
    options = vars(parser.parse_args())
    kinds = [kind for kind in ("cluster", "embedded") if options[kind]]
    columns = [await one_run(kind, options["seed"], options[kind]) for kind in kinds]
    print(f"\n| | {' | '.join(map(str.title, kinds))} |\n|---|{'--:|' * len(kinds)}")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(f'{column[name]:,}' for column in columns)} |")
    return any(column["Broken promises"] for column in columns)


raise SystemExit(asyncio.run(main()))
