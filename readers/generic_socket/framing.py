"""The four termination modes of the manual's section 1.5: bytes and time in, packets out."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from readers.generic_socket.settings import LONGEST_PACKET, SocketSettings

LINE_ENDS = b"\r\n"


@dataclass(frozen=True)
class Packet:
    """`body` is all that came before any terminator; `buffer` is cut or filled to size."""

    body: bytes = field(repr=False)
    buffer: bytes = field(repr=False)


class Loss(enum.Enum):
    """Why data made no packet."""

    CUT_OFF = enum.auto()
    TOO_LONG = enum.auto()
    DISOWNED = enum.auto()


Event = Packet | Loss


class Framer:
    """Calls `deliver` once for all that one chunk of data, or one timer, has ended."""

    def __init__(
        self,
        clock: IReactorTime,
        settings: SocketSettings,
        deliver: Callable[[Sequence[Event]], None],
    ) -> None:
        self._clock = clock
        self._settings = settings
        self._deliver = deliver
        self._timed = settings.termination in ("timeout", "gap")
        self._cut = {
            "sequence": self._cut_at_terminator,
            "fixed": self._cut_by_size,
            "timeout": self._limit,
            "gap": self._limit,
        }[settings.termination]
        self._partial = b""
        self._disowned = False
        self._timer: IDelayedCall | None = None

    @property
    def under_way(self) -> bool:
        """Whether a packet has begun. The LF after a terminating CR begins none."""
        if self._settings.termination == "sequence" and not self._disowned:
            return bool(self._partial.strip(LINE_ENDS))
        return self._timer is not None

    def clear(self) -> None:
        self._partial, self._disowned = b"", False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def disown(self) -> None:
        """Discard the partial packet, and its rest too, which would pass for a short packet."""
        if self.under_way:
            self._disowned = True
        else:
            self.clear()

    def feed(self, data: bytes) -> None:
        settings = self._settings
        self._partial += data
        events = self._cut()
        wait = settings.receive_delay if self._timed else settings.receive_timeout
        if not self._partial and not self._disowned:
            self.clear()
        elif self._timer is None:
            self._timer = self._clock.callLater(wait, self._time_is_up)
        elif settings.termination != "timeout":
            self._timer.reset(wait)
        if events:
            self._deliver(events)

    def _time_is_up(self) -> None:
        event = self._end(self._partial) if self._timed or self._disowned else Loss.CUT_OFF
        self._timer = None
        self.clear()
        self._deliver([event])

    def _cut_at_terminator(self) -> list[Event]:
        terminator = self._settings.termination_sequence
        *bodies, self._partial = self._partial.split(terminator)
        kept = b"" if self._settings.strip_termination else terminator
        # Section 1.5.1: of several full packets only the last is consumed.
        events = [self._end(body, kept) for body in bodies][-1:]
        half = terminator[:-1] if self._partial.endswith(terminator[:-1]) else b""
        return events + self._limit(half)

    def _cut_by_size(self) -> list[Event]:
        size = self._settings.number_of_bytes or LONGEST_PACKET
        whole = len(self._partial) // size * size
        data, self._partial = self._partial[:whole], self._partial[whole:]
        return [self._end(data[start : start + size]) for start in range(0, whole, size)]

    def _limit(self, half_terminator: bytes = b"") -> list[Event]:
        if len(self._partial) - len(half_terminator) <= LONGEST_PACKET:
            return []
        self._partial, self._disowned = half_terminator, True
        return [Loss.TOO_LONG]

    def _end(self, body: bytes, terminator: bytes = b"") -> Event:
        disowned, self._disowned = self._disowned, False
        if disowned:
            return Loss.DISOWNED
        if len(body) > LONGEST_PACKET:
            return Loss.TOO_LONG
        size = self._settings.number_of_bytes
        data = body + terminator
        return Packet(body, data if size is None else data[:size].ljust(size, b"\0"))
