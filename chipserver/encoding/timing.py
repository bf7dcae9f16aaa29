"""Sharing out a command's time, and waiting for work that is never cancelled."""

from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

T = TypeVar("T")

LONGEST_RESERVE = 0.3
# A late ready message is better than a closed connection, so a slow share gets this much extra.
RESULT_FILE_GRACE = 1.0


@dataclass(frozen=True)
class Budget:
    """The work stops a little before `timeout`, to leave time to record and report its outcome."""

    work_ends: float
    record_ends: float
    result_file_ends: float

    @classmethod
    def of(cls, arrived: float, timeout: float) -> "Budget":
        end = arrived + timeout
        reserve = min(LONGEST_RESERVE, timeout / 10)
        return cls(end - reserve, end - reserve / 3, end + RESULT_FILE_GRACE)


class Task(Generic[T]):
    """A coroutine that runs to its end, whether or not anyone still waits for it."""

    def __init__(self, coroutine: Coroutine[Any, Any, T]) -> None:
        self._results: list[T | Failure] = []
        self._waiters: list[Deferred[None]] = []
        Deferred.fromCoroutine(coroutine).addBoth(self._end)

    @property
    def done(self) -> bool:
        return bool(self._results)

    def result(self) -> T:
        [result] = self._results
        if isinstance(result, Failure):
            result.raiseException()
        return result

    async def ended(self) -> None:
        if not self.done:
            self._waiters.append(Deferred())
            await self._waiters[-1]

    async def ends_by(self, clock: IReactorTime, moment: float) -> bool:
        """Wait until the end or that moment, and say whether it has ended."""
        if not self.done:
            waiter: Deferred[None] = Deferred()
            self._waiters.append(waiter)
            timer = clock.callLater(max(0, moment - clock.seconds()), self._give_up, waiter)
            await waiter
            if timer.active():
                timer.cancel()
        return self.done

    def _give_up(self, waiter: Deferred[None]) -> None:
        self._waiters.remove(waiter)
        waiter.callback(None)

    def _end(self, result: T | Failure) -> None:
        self._results.append(result)
        while self._waiters:
            self._waiters.pop(0).callback(None)
