"""The gaps between one durable step and the next, where a test can have the process die.

WAYSTATE_CRASH_AT=after-commit:3 kills it the third time that it gets there.
"""

import os
import signal
import sys
from enum import StrEnum
from itertools import count


class CrashPoint(StrEnum):
    BEFORE_COMMIT = "before-commit"
    AFTER_COMMIT = "after-commit"  # and before the reply
    AFTER_PROGRESS = "after-progress"  # a processor's result is recorded, and the run goes on
    AFTER_TIMER_CLAIM = "after-timer-claim"
    BEFORE_VIEWS = "before-views"
    BEFORE_OFFSET = "before-offset"  # and after the reply
    BEFORE_RELAY = "before-relay"
    AFTER_RELAY = "after-relay"  # and before its position is saved

    def reached(self) -> None:
        if self == _ARMED and next(_passes) >= int(_AT_PASS or 1):
            print(f"crashing at {self}", file=sys.stderr, flush=True)
            os.kill(os.getpid(), signal.SIGKILL)


_ARMED, _, _AT_PASS = os.environ.get("WAYSTATE_CRASH_AT", "").partition(":")
_passes = count(1)
