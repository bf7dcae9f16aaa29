"""A scanner's side of the wire, on TCP or UDP, with faults to switch on."""

from collections import deque
from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import DatagramProtocol, Protocol

from readers.generic_socket.settings import LONGEST_PACKET

_ON_THE_WIRE: dict[str, Callable[[bytes], bytes]] = {
    "drop": lambda packet: b"",
    "cut": lambda packet: packet[: len(packet) // 2],
    "flood": lambda packet: b"?" * (LONGEST_PACKET + 1) + packet,
    "duplicate": lambda packet: packet * 2,
    "late": lambda packet: packet,
}
FAULTS = tuple(_ON_THE_WIRE)


class SimulatedScanner:
    """Sends the code in view when it is triggered, and on `scan`.

    That code is `value`, or `no_read` if there is none. Each scan meets the next of FAULTS in
    `next_faults`, or else the lasting `fault`. A "late" value is sent after `lateness` seconds,
    to whoever is connected by then. `protocol` builds the scanner's end of a TCP connection.
    """

    def __init__(
        self, clock: IReactorTime, starting_sequence: bytes = b"M6", terminator: bytes = b"\r"
    ) -> None:
        self.starting_sequence = starting_sequence
        self.terminator = terminator
        self.value: bytes | None = None
        self.no_read = b"NoRead"
        self.before_scan: Callable[[], None] = lambda: None
        self.fault: str | None = None
        self.next_faults: deque[str | None] = deque()
        self.lateness = 1.5
        self.triggers = 0
        self.clients: list[Callable[[bytes], None]] = []
        self._clock = clock

    def protocol(self) -> Protocol:
        return _Stream(self)

    def send(self, data: bytes) -> None:
        """Send any bytes to every client."""
        if data:
            for write in list(self.clients):
                write(data)

    def scan(self) -> None:
        self.before_scan()
        packet = (self.no_read if self.value is None else self.value) + self.terminator
        fault = self.next_faults.popleft() if self.next_faults else self.fault
        if fault is not None:
            packet = _ON_THE_WIRE[fault](packet)
        if fault == "late":
            self._clock.callLater(self.lateness, self.send, packet)
        else:
            self.send(packet)

    def hear(self, data: bytes) -> bytes:
        """Scan for each starting sequence, and return what may be the beginning of another."""
        if not self.starting_sequence:
            return b""
        *triggers, rest = data.split(self.starting_sequence)
        for _ in triggers:
            self.triggers += 1
            self.scan()
        return rest[-len(self.starting_sequence) :]


class _Stream(Protocol):
    transport: Any

    def __init__(self, scanner: SimulatedScanner) -> None:
        self._scanner = scanner
        self._heard = b""

    def connectionMade(self) -> None:
        self._scanner.clients.append(self.transport.write)

    def dataReceived(self, data: bytes) -> None:
        self._heard = self._scanner.hear(self._heard + data)

    def connectionLost(self, reason: Any = None) -> None:
        self._scanner.clients.remove(self.transport.write)


class UdpSide(DatagramProtocol):
    """Serves a scanner on loopback. It sends to port `send_to`, or else to the last who asked."""

    noisy = False
    transport: Any

    def __init__(
        self, reactor: Any, scanner: SimulatedScanner, port: int = 0, send_to: int | None = None
    ) -> None:
        self._reactor = reactor
        self._scanner = scanner
        self._send_to = send_to
        self._asker: int | None = None
        self._listening: Any = None
        self.port = port
        scanner.clients.append(self._write)
        self.plug()

    @property
    def link(self) -> str:
        return f"udp://127.0.0.1:{self.port}"

    def plug(self) -> None:
        if self._listening is None:
            self._listening = self._reactor.listenUDP(self.port, self, interface="127.0.0.1")
            self.port = self._listening.getHost().port

    async def unplug(self) -> None:
        listening, self._listening = self._listening, None
        if listening is not None:
            await listening.stopListening()

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        self._asker = addr[1]
        self._scanner.hear(datagram)

    def _write(self, data: bytes) -> None:
        port = self._send_to or self._asker
        if port is not None and self._listening is not None:
            self.transport.write(data, ("127.0.0.1", port))
