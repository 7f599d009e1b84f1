"""Runs wrk with one of the scripts here."""

import json
import resource
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Load:
    writes: int
    failed: int
    seconds: float
    median_ms: float
    p99_ms: float


def load(
    url: str,
    script: str,
    arguments: list[str],
    seconds: int,
    clients: int,
    token: str | None = None,
    *,
    may_fail: bool = False,
) -> Load:
    if not shutil.which("wrk"):
        raise SystemExit("the benchmark needs wrk: apt-get install wrk, or brew install wrk")
    wrk = ["wrk", "-t1", f"-c{clients}", f"-d{seconds}s", "--timeout", "30s", "-s", script, url]
    wrk += ["-H", f"Authorization: Bearer {token}"] if token else []
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    done = subprocess.run(
        [*wrk, "--", *arguments], capture_output=True, text=True, check=True, cwd=_HERE
    )
    found = Load(**json.loads(done.stdout.splitlines()[-1]))
    if found.failed and not may_fail:
        raise SystemExit(f"{found.failed} requests to {url} failed")
    return found
