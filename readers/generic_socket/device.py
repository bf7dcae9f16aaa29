"""A socket device as a source of numbers.

Nothing in a value says which item it is from, so everything here is about time: what arrived
before the item was in place, and what may yet arrive for a scan that was given up.
"""

import math

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.interfaces import IDelayedCall
from twisted.internet.task import deferLater
from zope.interface import implementer

from readers.errors import DeviceError, LinkDown, LinkLost, NoAnswer, NoChip
from readers.generic_socket.client import Client
from readers.generic_socket.framing import Packet
from readers.generic_socket.settings import SocketSettings
from readers.interfaces import Context, Deadline, Health, INumberSource
from readers.links import Opener

# A serial server hands a new client what it has buffered, and some devices send a greeting.
SETTLE_TIME = 0.1
RETRY_DELAY = 0.5
MOST_OVERDUE = 8
_PADDING = b"\0\t\r\n "


@implementer(INumberSource)
class SocketDevice:
    def __init__(self, settings: SocketSettings, context: Context, opener: Opener | None = None):
        self.settings = settings
        self.client = Client(settings, context, opener)
        self._clock = context.reactor
        self._lock = DeferredLock()
        self._polling = False
        self._timer: IDelayedCall | None = None
        self._overdue = 0
        self._late_until = -math.inf

    def start(self) -> None:
        self.client.link.start()
        if self.settings.trigger == "auto" and self.settings.starting_sequence:
            self._polling = True
            self._poll_after(0)

    async def stop(self) -> None:
        self._polling = False
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
        self.client.link.stop()

    async def probe(self) -> None:
        # A trigger would take a picture, and its answer could reach a real scan.
        await self.client.link.opened()

    def health(self) -> Health:
        link = self.client.link.health()
        return Health(link.up, link.detail, self.client.counters)

    async def scan(self, deadline: Deadline) -> bytes:
        packet = await self.packet(deadline)
        body, no_read = packet.body.strip(_PADDING), self.settings.no_read.encode()
        if not body or body == no_read.strip(_PADDING):
            raise NoChip("no code was read")
        return self.number_in(packet)

    def number_in(self, packet: Packet) -> bytes:
        """The buffer without its zero fill."""
        return packet.buffer.rstrip(b"\0") if self.settings.number_of_bytes else packet.buffer

    async def packet(self, deadline: Deadline | None = None) -> Packet:
        """Return a packet that no other call has had or will get."""
        take = self._triggered if self.settings.trigger == "manual" else self._newest
        async with self._lock:
            try:
                await self.client.link.opened()
                return await take(deadline or self._unhurried())
            except DeviceError as error:
                if not self._polling:  # or the poll that met the same fault has counted it
                    self.client.count(error)
                raise
            finally:
                self.client.latest = None

    async def _triggered(self, deadline: Deadline) -> Packet:
        framer = self.client.framer
        if self.settings.starting_sequence:
            settling = self.client.opened_at + SETTLE_TIME - self._clock.seconds()
            late = min(self._late_until - self._clock.seconds(), self.settings.lateness)
            await self._let_pass(max(min(settling, SETTLE_TIME), late), deadline)
            if framer.under_way:
                await self.client.wait(deadline.remaining())
        else:
            await self._let_pass(0, deadline)
        deadline.check()
        framer.disown()
        self.client.trigger()
        return await self._receive(self.settings.receive_timeout, deadline)

    async def _newest(self, deadline: Deadline) -> Packet:
        await self._let_pass(0, deadline)
        deadline.check()
        now = self._clock.seconds()
        if self.client.latest is not None:
            packet, arrived = self.client.latest
            if 0 <= now - arrived <= self.settings.max_age and arrived >= self._late_until:
                self._overdue = 0
                return packet
        if now < self._late_until:
            self.client.framer.disown()
        pause = self.settings.scan_rate if self._polling else 0
        return await self._receive(pause + self.settings.receive_timeout, deadline)

    async def _let_pass(self, seconds: float, deadline: Deadline) -> None:
        """Wait, and then let the reactor read all that is in the socket already."""
        end = self._clock.seconds() + min(seconds, deadline.remaining())
        while await self.client.wait(max(0.0, end - self._clock.seconds())):
            if self._clock.seconds() >= end:
                break
        # The first timer runs before the reactor polls again, and the first datagram of several
        # ends the wait before the others are read.
        await deferLater(self._clock, 0)

    async def _receive(self, timeout: float, deadline: Deadline) -> Packet:
        try:
            packets = await self.client.receive(timeout, deadline)
            if not packets:
                raise self._silence(timeout)
            if not self._overdue:
                return packets[0 if self.settings.trigger == "manual" else -1]
            # These may answer scans that were given up. A device answers in order, so ours is last.
            for _ in range(self._overdue):
                if not (later := await self.client.receive(self.settings.lateness, deadline)):
                    break
                packets = later
            self._overdue = 0
            return packets[-1]
        except DeviceError as error:
            self._give_up(error)
            raise

    def _give_up(self, error: DeviceError) -> None:
        settings = self.settings
        if not settings.lateness:
            return
        self._overdue = min(self._overdue + 1, MOST_OVERDUE)
        self._late_until = self._clock.seconds() + settings.lateness
        asked = settings.trigger == "manual" and settings.starting_sequence
        if asked and settings.source_port is None and not isinstance(error, LinkLost):
            # An answer that is held up in the network goes to the old socket.
            self.client.link.reset(f"{error}; reconnecting")

    def _silence(self, timeout: float) -> NoAnswer:
        return NoAnswer(f"{self.settings.link} sent nothing within {timeout:g} s")

    def _unhurried(self) -> Deadline:
        """Only a device that trickles bytes without ever ending a packet meets this deadline."""
        settings = self.settings
        longest = settings.scan_rate + settings.receive_timeout + settings.receive_delay
        return Deadline(self._clock, self._clock.seconds() + longest + 60)

    def _poll_after(self, delay: float) -> None:
        if self._polling:
            self._timer = self._clock.callLater(delay, lambda: Deferred.fromCoroutine(self._poll()))

    async def _poll(self) -> None:
        """One processing action. Section 1.3 counts the scan rate from its end."""
        delay, timeout = self.settings.scan_rate, self.settings.receive_timeout
        try:
            await self.client.link.opened()
            self.client.trigger()
            if not await self.client.receive(timeout, self._unhurried()):
                raise self._silence(timeout)
        except DeviceError as error:
            self.client.count(error)
            if isinstance(error, LinkDown | LinkLost):
                delay = max(delay, RETRY_DELAY)
        self._poll_after(delay)
