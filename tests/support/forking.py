"""Runs the `waystate` command in a fork of a process that has imported it already.

Imports are most of a start, and the suite starts it some 150 times. The docs' commands run unforked.
"""

import multiprocessing
import os
import subprocess
import sys
import threading
import time

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "pytest",  # each fork imports the main module again
        "httpx",
        "uvloop",
        "waystate.bus.kafka.bus",
        "waystate.log.postgres",
        "waystate_cli.assembly",
        "waystate_cli.main",
    ]
)
_POLLING = threading.Lock()  # an exit code can be read once, and each start polls every child


class Forked:
    """As much of Popen as the tests use."""

    def __init__(self, command, stdout, stderr, env, cwd):
        self._command = command
        self._process = _CONTEXT.Process(target=_run, args=(command, stdout, stderr, env, cwd))
        with _POLLING:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _POLLING:
            return self._process.exitcode

    def wait(self, timeout=None):
        began = time.monotonic()
        while (code := self.poll()) is None:
            if timeout is not None and time.monotonic() > began + timeout:
                raise subprocess.TimeoutExpired(self._command, timeout)
            time.sleep(0.01)
        return code

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _run(command, stdout, stderr, env, cwd):
    from waystate_cli.__main__ import start

    for number, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    sys.argv = command
    start()
