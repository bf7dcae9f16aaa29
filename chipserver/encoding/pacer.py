"""Spreading out writes that arrive in a crowd."""

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater

# Somewhat more than the processor time that one write takes.
WIDEST_GAP = 0.002
# So many readers are no crowd. A machine that waits for all of them is served best at once.
FEW_READERS = 16


class Pacer:
    """Lets the writes of many readers begin one after another.

    Begun together, they go through each step together, their threads fight for the interpreter,
    and every reader waits for the last one, chip after chip. Spread out once, they stay so.
    """

    def __init__(self, clock: IReactorTime, readers: int) -> None:
        self._clock = clock
        self._readers = readers
        self._gap = WIDEST_GAP
        self._free_at = float("-inf")

    async def turn(self) -> None:
        now = self._clock.seconds()
        wait = self._free_at - now
        self._free_at = max(now, self._free_at) + self._gap
        if wait > 0 and self._readers > FEW_READERS:
            await deferLater(self._clock, wait)

    def learn(self, seconds: float) -> None:
        """A write took this long. Allow twice the rate that readers so quick could reach."""
        self._gap = min(WIDEST_GAP, seconds / (2 * self._readers))
