"""Telling whether a file has changed, and whether it has stopped changing."""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

Stamp = tuple[int, int, int, int, int]

# Two changes within one tick of a file system's clock may leave the same timestamps.
FINE_TICK = 0.02
COARSE_TICK = 2.1


def stamp(status: os.stat_result) -> Stamp:
    """The ctime gives away a change that kept the size and put the mtime back."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_coarse(status: os.stat_result) -> bool:
    return status.st_ctime_ns % 1_000_000_000 == 0


class Again(Exception):
    """Something has changed, or may still be changing: start afresh after `wait` seconds."""

    def __init__(self, wait: float = 0.002) -> None:
        self.wait = wait


class Late(Exception):
    """The deadline has come. Unlike TimeoutError, it cannot be taken for a file's OSError."""


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.began = time.monotonic()
        self._end = self.began + seconds

    @property
    def left(self) -> float:
        return min(max(self._end - time.monotonic(), 0), threading.TIMEOUT_MAX)

    @contextmanager
    def holding(self, lock: threading.Lock) -> Iterator[None]:
        if not lock.acquire(timeout=self.left):
            raise Late("is still being indexed")
        try:
            yield
        finally:
            lock.release()

    def pause(self, again: Again) -> None:
        if again.wait > self.left:
            raise Late("is still changing (settle_time)")
        time.sleep(again.wait)


class Settling:
    """The ages of one folder's files.

    A share's clock may be anywhere. But it has at least reached the latest change that it has
    shown, and runs on from there, which gives the least age that a file can have.
    """

    def __init__(self, settle_time: float, local: bool) -> None:
        self.local = local
        self._settle_time = settle_time
        self._lead = -math.inf

    def observe(self, status: os.stat_result) -> None:
        self._lead = max(self._lead, status.st_ctime - time.monotonic())

    def remaining(self, status: os.stat_result) -> float:
        if not self._settle_time:
            return 0
        self.observe(status)
        changed = min(status.st_mtime, status.st_ctime)
        least = time.monotonic() + self._lead - changed
        age = time.time() - changed
        if age < 0:
            age = least
        elif not self.local:
            age = min(age, least)
        return max(self._settle_time + (COARSE_TICK if is_coarse(status) else 0) - age, 0)

    def require(self, status: os.stat_result) -> None:
        if wait := self.remaining(status):
            raise Again(wait)


class Sighting:
    """A stamp, and the moment from which any further change is sure to alter it."""

    def __init__(self, status: os.stat_result, local: bool) -> None:
        self.stamp = stamp(status)
        self.exact = local and not is_coarse(status)
        self.reliable_from = time.monotonic()
        if not self.exact:
            self.reliable_from += COARSE_TICK
        elif abs(time.time() - status.st_ctime) < FINE_TICK:
            self.reliable_from += FINE_TICK
