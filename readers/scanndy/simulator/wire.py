"""The simulator's end of the wire: packets, their order and timing, and faults."""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from readers.scanndy.codec import ID_COUNT, TRAILER_SIZE, Damaged, Frame, encode, trailer
from readers.scanndy.receiver import Receiver
from readers.scanndy.simulator.faults import Fault
from readers.scanndy.simulator.firmware import Firmware, Tag
from readers.scanndy.simulator.pacing import Line

HISTORY = 1000
QUEUE_LENGTH = 64
NOISE = b"\x00\xff\r\nnoise#0000R0030#\x11"
OWN_MESSAGES = (b"keydata:1", b"bardata:UNSOLICITED", b"rfiddata:DEADBEEF")
_CANNED = {"crc_error": b"error:crc", "error": b"error"}


@dataclass
class _Job:
    port: "_Port"
    packet: Frame | Damaged
    at: float
    faults: dict[str, Fault] | None = None


class Simulator:
    """One device, which serves requests strictly in order. Give `protocol` to a side of a link.

    `requests` and `acknowledgements` hold the latest payloads from the host. `removed` holds the
    latest tags that a fault took away. With `baud`, bytes take their time in both directions.
    """

    def __init__(
        self,
        clock: IReactorTime,
        firmware: Firmware | None = None,
        crc: bool = True,
        baud: int | None = None,
    ) -> None:
        self.clock = clock
        self.firmware = firmware or Firmware()
        self.crc = crc
        self.baud = baud
        self.faults: list[Fault] = []
        self.requests: deque[bytes] = deque(maxlen=HISTORY)
        self.acknowledgements: deque[bytes] = deque(maxlen=HISTORY)
        self.removed: deque[Tag] = deque(maxlen=HISTORY)
        self.counts: Counter[str] = Counter()
        self.ports: list[_Port] = []
        self._jobs: deque[_Job] = deque()
        self._busy = False
        self._timers: set[IDelayedCall] = set()
        self._id = 0

    @property
    def wire_bytes(self) -> int:
        """Both directions together; `counts` has `bytes_in`, `bytes_out` and `requests`."""
        return self.counts["bytes_in"] + self.counts["bytes_out"]

    @property
    def idle(self) -> bool:
        """Whether nothing is still to be carried out or answered late."""
        return not self._timers

    def protocol(self) -> Protocol:
        return _Port(self)

    def inject(self, kind: str | Callable[[], object], on: str = "", **when: Any) -> Fault:
        """Switch a fault on, by default for one request. `faults.clear()` switches all off."""
        fault = Fault(kind, on, **when)
        self.faults.append(fault)
        return fault

    def announce(self, payload: bytes) -> None:
        """Send a message of the device's own, such as b"keydata:1"."""
        self._id = (self._id + 1) % ID_COUNT
        for port in self.ports:
            port.send(encode(Frame(self._id, True, payload), self.crc))

    def power_off(self) -> None:
        """Forget the requests that are waiting or half done."""
        while self._timers:
            self._timers.pop().cancel()
        self._jobs.clear()
        self._busy = False

    def received(self, port: "_Port", packet: Frame | Damaged, at: float) -> None:
        if packet.is_request:
            if len(self._jobs) < QUEUE_LENGTH:
                self._jobs.append(_Job(port, packet, at))
            self._work()
        elif isinstance(packet, Frame):
            self.acknowledgements.append(packet.payload)

    def _work(self) -> None:
        while self._jobs and not self._busy:
            job = self._jobs.popleft()
            if isinstance(job.packet, Damaged):
                job.port.send(encode(Frame(job.packet.id, False, b"error:crc"), self.crc), job.at)
            else:
                self._serve(job, job.packet.payload)

    def _serve(self, job: _Job, payload: bytes) -> None:
        if job.faults is None:
            self.counts["requests"] += 1
            self.requests.append(payload)
            job.faults = self._draw(payload)
            if "slow" in job.faults:
                self._occupy(job, job.faults["slow"].delay, lambda: self._serve(job, payload))
                return
        faults = job.faults
        if "silent" in faults:
            return
        answer, seconds = self._execute(payload, faults)
        if seconds:
            self._occupy(job, seconds, lambda: self._answer(job, answer, faults))
        else:
            self._answer(job, answer, faults)

    def _draw(self, payload: bytes) -> dict[str, Fault]:
        struck = [fault for fault in self.faults if fault.strikes(payload)]
        for fault in struck:
            if fault.spent:
                self.faults.remove(fault)
            if callable(fault.kind):
                fault.kind()
        return {fault.kind: fault for fault in struck if isinstance(fault.kind, str)}

    def _execute(self, payload: bytes, faults: dict[str, Fault]) -> tuple[bytes, float]:
        firmware = self.firmware
        if firmware.tag is not None and ("remove" in faults or "swap" in faults):
            self.removed.append(firmware.tag)
            firmware.tag = firmware.tag.blank() if "swap" in faults else None
        for kind, answer in _CANNED.items():
            if kind in faults:
                return answer, 0
        with ExitStack() as undo:
            for flag in ("locked", "lying", "forgetful"):
                if flag in faults and firmware.tag is not None:
                    undo.callback(setattr, firmware.tag, flag, getattr(firmware.tag, flag))
                    setattr(firmware.tag, flag, True)
            if "absent" in faults:
                undo.callback(setattr, firmware, "tag", firmware.tag)
                firmware.tag = None
            return firmware.execute(payload)

    def _answer(self, job: _Job, answer: bytes, faults: dict[str, Fault]) -> None:
        if "unsolicited" in faults:
            for payload in OWN_MESSAGES:
                self.announce(payload)
        data = self._spoil(encode(Frame(job.packet.id, False, answer), self.crc), faults)
        if "late" in faults:
            self._later(faults["late"].delay, lambda: job.port.send(data))
        elif "drop" not in faults:
            job.port.send(data, job.at)

    def _spoil(self, data: bytes, faults: dict[str, Fault]) -> bytes:
        if "wrong_length" in faults:
            body = b"%s%04X%s" % (data[:5], min(int(data[5:9], 16) + 5, 0xFFFF), data[9:-8])
            data = body + trailer(body, self.crc)
        if "corrupt" in faults:
            at = len(data) - TRAILER_SIZE - 1
            data = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        if "cut" in faults:
            data = data[: len(data) // 2]
        if "duplicate" in faults:
            data *= 2
        return NOISE + data if "noise" in faults else data

    def _occupy(self, job: _Job, seconds: float, then: Callable[[], None]) -> None:
        def finish() -> None:
            self._busy = False
            for each in (job, *self._jobs):
                each.at = self.clock.seconds()
            then()
            self._work()

        self._busy = True
        self._later(seconds, finish)

    def _later(self, seconds: float, action: Callable[[], None]) -> None:
        def fire() -> None:
            self._timers.remove(timer)
            action()

        timer = self.clock.callLater(seconds, fire)
        self._timers.add(timer)


class _Port(Protocol):
    transport: Any

    def __init__(self, device: Simulator) -> None:
        self._device = device
        self._clock = clock = device.clock
        self._arrived = 0.0
        self._receiver = Receiver(clock, device.crc, self._packet)
        self._inward = Line(clock, device.baud, self._arrive)
        self._outward = Line(clock, device.baud, self._leave)

    def connectionMade(self) -> None:
        self._device.ports.append(self)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._device.ports.remove(self)
        for part in (self._receiver, self._inward, self._outward):
            part.clear()

    def dataReceived(self, data: bytes) -> None:
        self._device.counts["bytes_in"] += len(data)
        self._inward.put(data, self._outward.ideal_now())

    def send(self, data: bytes, at: float | None = None) -> None:
        if self in self._device.ports:
            self._device.counts["bytes_out"] += len(data)
            self._outward.put(data, self._clock.seconds() if at is None else at)

    def _arrive(self, data: bytes, at: float) -> None:
        self._arrived = at
        self._receiver.decoder.crc = self._device.crc
        self._receiver.feed(data)

    def _packet(self, packet: Frame | Damaged) -> None:
        self._device.received(self, packet, self._arrived)

    def _leave(self, data: bytes, _at: float) -> None:
        self.transport.write(data)
