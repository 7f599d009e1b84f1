"""Child processes and spare ports."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.forking import Forked

ROOT = Path(__file__).parents[2]
WAYSTATE = str(Path(sys.executable).with_name("waystate"))

_handed_out = set()


def spare_port():
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        if port not in _handed_out:
            _handed_out.add(port)
            return port


def clean_environment():
    """The developer's own settings must not reach the servers under test, nor slow their start."""
    theirs = ("WAYSTATE_", "CYODA_", "PYTEST_", "PYTHONDONTWRITEBYTECODE")
    return {name: value for name, value in os.environ.items() if not name.startswith(theirs)}


class Process:
    def __init__(self, command, log, *, ready, env=None, cwd=ROOT, user=None):
        self.command = [str(part) for part in command]
        self.log = log
        self._ready, self._env, self._cwd = ready, env or {}, cwd
        self._user = user
        self._child = None
        self._log_start = 0

    @property
    def pid(self):
        return self._child.pid

    @property
    def has_ended(self):
        return self._child.poll() is not None

    @property
    def output(self):
        """Since the latest start."""
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def start(self, **env):
        env = clean_environment() | self._env | env
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            if self.command[0] == WAYSTATE and "WAYSTATE_CRASH_AT" not in env:  # read on import
                self._child = Forked(self.command, self.log, self.log, env, self._cwd)
            else:
                self._child = subprocess.Popen(
                    self.command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    env=env,
                    user=self._user,
                    cwd=self._cwd,
                )
        return self

    def wait_until_ready(self, timeout=90):
        deadline = time.monotonic() + timeout
        while self._ready not in self.output:
            has_ended = self.has_ended and self._ready not in self.output
            if has_ended or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"{self.command} did not start:\n{self.output[-4000:]}")
            time.sleep(0.02)
        return self

    def signal(self, number):
        self._child.send_signal(number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self._child.wait()

    def wait(self, timeout=None):
        return self._child.wait(timeout)

    def stop(self):
        self.signal(signal.SIGTERM)
        try:
            return self._child.wait(30)
        except subprocess.TimeoutExpired:
            self.kill()
            raise


async def waystate(*arguments, env=None, stdin=None):
    """Runs the command to its end."""
    command, env = [WAYSTATE, *map(str, arguments)], clean_environment() | (env or {})
    if stdin is None:
        return await asyncio.to_thread(_run_forked, command, env)
    options = {"input": stdin, "capture_output": True, "text": True, "timeout": 170, "env": env}
    return await asyncio.to_thread(subprocess.run, command, **options)


def _run_forked(command, env):
    with TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        child = Forked(command, *outputs, env, Path.cwd())
        try:
            code = child.wait(170)
        finally:
            child.send_signal(signal.SIGKILL)
        return subprocess.CompletedProcess(command, code, *(one.read_text() for one in outputs))


async def succeeds(*arguments):
    done = await waystate(*arguments)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout
