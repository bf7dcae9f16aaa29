"""One direction of a serial line."""

from collections import deque
from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from readers.scanndy.codec import wire_seconds

# Short enough that a slow line never looks stalled.
SLICE_SECONDS = 0.02
# epoll rounds a wait up to whole milliseconds, which is 11 bytes at 115200 baud.
TIMER_GRAIN = 0.0011


class Line:
    """Delivers bytes when their last bit would arrive, or at once without a baud rate.

    Times are reckoned from when the line became free and not from when a timer fired, so lateness
    does not add up. A `precise` line polls through the last millisecond, and needs a real clock.
    """

    def __init__(
        self,
        clock: IReactorTime,
        baud: int | None,
        deliver: Callable[[bytes, float], None],
        precise: bool = False,
    ) -> None:
        self._clock = clock
        self._baud = baud
        self._deliver = deliver
        self._early = TIMER_GRAIN if precise else 0
        self._queue: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0
        self._timer: IDelayedCall | None = None

    def put(self, data: bytes, at: float) -> None:
        """Send bytes that were ready at the time `at`."""
        if self._baud is None:
            self._deliver(data, at)
            return
        size = max(1, int(SLICE_SECONDS / wire_seconds(1, self._baud)))
        for start in range(0, len(data), size):
            piece = data[start : start + size]
            self._free_at = max(self._free_at, at) + wire_seconds(len(piece), self._baud)
            self._queue.append((self._free_at, piece))
        if self._timer is None:
            self._tick()

    def clear(self) -> None:
        self._queue.clear()
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _tick(self) -> None:
        self._timer = None
        while self._queue and self._queue[0][0] <= self._clock.seconds():
            due, piece = self._queue.popleft()
            self._deliver(piece, due)
        if self._queue and self._timer is None:
            wait = self._queue[0][0] - self._clock.seconds() - self._early
            self._timer = self._clock.callLater(max(0, wait), self._tick)
