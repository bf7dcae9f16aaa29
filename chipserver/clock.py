"""Twisted times everything by the wall clock, so setting that would end or stretch every wait."""

import time
from typing import Any


def make_steady(reactor: Any) -> None:
    """Call before any timer is made."""
    reactor.seconds = time.monotonic


def wall_time(clock: Any) -> float:
    """The time of day, for records. A clock that was not made steady tells it itself."""
    return time.time() if clock.seconds is time.monotonic else float(clock.seconds())
