"""The marker's side of the wire, with faults to switch on."""

from collections import deque
from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.protocol import Protocol

from readers.infosight.codec import (
    ASSIGN,
    BUFFERS,
    STATUS,
    TEXT,
    XOFF,
    XON,
    Frames,
    Reply,
    Request,
    decode_request,
    encode_status,
)

# These two garble or lose the request, so it is not carried out.
_UNHEARD = ("deaf", "nak")
_ON_THE_WIRE: dict[str, Callable[[bytes], bytes]] = {
    "drop": lambda reply: b"",
    "corrupt": lambda reply: reply[:-2] + bytes([reply[-2] ^ 1]) + reply[-1:],
    "duplicate": lambda reply: reply * 2,
    "noise": lambda reply: b"\xff\r\x01~" + reply[:2] + XOFF + XON + reply[2:],
}
FAULTS = (*_UNHEARD, *_ON_THE_WIRE, "late")


class SimulatedMarker:
    """Ten buffers, one of which is assigned. `protocol` builds its end of a connection.

    Each request meets the next of FAULTS in `next_faults`, or else the lasting `fault`. A "late"
    reply comes after `lateness` seconds, and later replies queue behind it. `custom` holds the data
    with which other message types are answered.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self.buffers = dict.fromkeys(BUFFERS, "")
        self.assigned = BUFFERS[0]
        self.status: tuple[int, ...] = (0,)
        self.custom: dict[str, str] = {}
        self.requests: deque[Request] = deque(maxlen=1000)
        self.on_text: Callable[[int, str], None] = lambda buffer, text: None
        self.fault: str | None = None
        self.next_faults: deque[str | None] = deque()
        self.lateness = 4.0
        self._clock = clock
        self._transport: Any = None
        self._replies: deque[tuple[float, bytes]] = deque()
        self._timer: IDelayedCall | None = None

    @property
    def text(self) -> str:
        """What would be marked now."""
        return self.buffers[self.assigned]

    def protocol(self) -> Protocol:
        return _Wire(self)

    def send(self, data: bytes) -> None:
        """Send any bytes, such as XOFF. As behind a serial server, the newest client gets them."""
        if self._transport is not None and data:
            self._transport.write(data)

    def _receive(self, frame: bytes) -> None:
        fault = self.next_faults.popleft() if self.next_faults else self.fault
        if fault is not None and fault not in FAULTS:
            raise ValueError(f"there is no fault {fault}")
        request = decode_request(frame)
        if request is not None:
            self.requests.append(request)
        if fault == "deaf" or not frame:
            return
        if request is None or fault == "nak":
            reply = Reply(chr(frame[0]), False).encode()
        else:
            reply = Reply(request.kind, True, self._carry_out(request)).encode()
        if fault in _ON_THE_WIRE:
            reply = _ON_THE_WIRE[fault](reply)
        due = self._clock.seconds() + (self.lateness if fault == "late" else 0)
        self._replies.append((due, reply))
        if self._timer is None:
            self._send_due()

    def _send_due(self) -> None:
        self._timer = None
        while self._replies and self._timer is None:
            wait = self._replies[0][0] - self._clock.seconds()
            if wait > 0:
                self._timer = self._clock.callLater(wait, self._send_due)
            else:
                self.send(self._replies.popleft()[1])

    def _carry_out(self, request: Request) -> str:
        handlers = {TEXT: self._load, ASSIGN: self._assign, STATUS: self._report}
        if request.kind in self.custom or request.kind not in handlers:
            return self.custom.get(request.kind, "")
        return handlers[request.kind](request.data)

    def _load(self, text: str) -> str:
        self.buffers[self.assigned] = text
        self.on_text(self.assigned, text)
        return ""

    def _assign(self, number: str) -> str:
        if not number.isdigit() or int(number) not in self.buffers:
            return "0"
        self.assigned = int(number)
        return "1"

    def _report(self, _: str) -> str:
        return encode_status(self.status)


class _Wire(Protocol):
    def __init__(self, marker: SimulatedMarker) -> None:
        self._marker = marker
        self._frames = Frames()

    def connectionMade(self) -> None:
        self._marker._transport = self.transport

    def dataReceived(self, data: bytes) -> None:
        for frame in self._frames.feed(data):
            self._marker._receive(frame)

    def connectionLost(self, reason: Any = None) -> None:
        if self._marker._transport is self.transport:
            self._marker._transport = None
