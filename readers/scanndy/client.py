"""One Scanndy over a link: it runs the commands of `messages` and hears the device's own."""

import contextlib
import random
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from twisted.internet.defer import DeferredLock
from twisted.internet.interfaces import IDelayedCall
from twisted.logger import Logger

from readers.errors import BadAnswer, DeviceError, LinkDown, NoAnswer, OutcomeUnknown
from readers.interfaces import Context, Deadline, Health
from readers.links import Link, Listener, Opener, stream_opener
from readers.scanndy import messages
from readers.scanndy.codec import ID_COUNT, OVERHEAD, Damaged, Frame, encode, wire_seconds
from readers.scanndy.messages import Command, Event
from readers.scanndy.receiver import Receiver
from readers.scanndy.settings import ScanndySettings

T = TypeVar("T")

READ_TRIES = 2
# How often a silent device is called, so that its return shows without waiting for a product.
CALL_SECONDS = 1.0
COUNTERS = ("requests", "timeouts", "damaged", "late", "unsolicited")


class Client(Listener):
    """`on_event`, if set, gets each key press and each scan that the operator makes."""

    _log = Logger(namespace="readers")

    def __init__(
        self, settings: ScanndySettings, context: Context, opener: Opener | None = None
    ) -> None:
        self.on_event: Callable[[Event], None] | None = None
        self.clock = context.reactor
        self._settings = settings
        self._name = context.name
        opener = opener or stream_opener(self.clock, settings.link, settings.baud)
        self._link: Link[Frame] = Link(self.clock, context.name, settings.link, opener, self)
        self._receiver = Receiver(self.clock, settings.crc, self._received)
        self._turn = DeferredLock()
        self._counts = Counter(dict.fromkeys(COUNTERS, 0))
        # Not from 0, or an answer meant for the program that last had the port could match.
        self._id = random.randrange(ID_COUNT)
        self._request: Frame | None = None
        self._answer_begun = False
        self._posted: tuple[int, Callable[[], None]] | None = None
        self._lost_write: int | None = None
        self._calling: IDelayedCall | None = None
        self._running = False

    @property
    def busy(self) -> bool:
        return self._turn.locked

    def start(self) -> None:
        self._running = True
        self._link.start()

    def stop(self) -> None:
        self._running = False
        self._link.stop()
        self._stop_calling()

    def health(self) -> Health:
        known = self._link.health()
        return Health(known.up, known.detail, dict(self._counts))

    async def opened(self) -> None:
        await self._link.opened()

    async def run(self, command: Command[T], deadline: Deadline | None = None) -> T:
        """Send a command and return its result. Only one that changes nothing is sent again."""
        async with self._turn:
            if command.repeatable:
                for _ in range(READ_TRIES - 1):
                    with contextlib.suppress(OutcomeUnknown):
                        return await self._ask(command, deadline)
            try:
                return await self._ask(command, deadline)
            except NoAnswer as silence:
                if command.name == "rfidwrite":
                    await self._outwait_write(silence)
                elif command.repeatable:
                    self._give_up(silence)
                raise

    def post(self, command: Command[Any], answered: Callable[[], None]) -> None:
        """Send out of turn, so that nothing waits for the answer. A later post forgets this one."""
        frame = self._frame(command)
        self._posted = (frame.id, answered)
        self._send(frame)

    async def _ask(self, command: Command[T], deadline: Deadline | None, patience: float = 0) -> T:
        settings = self._settings
        frame = self._frame(command)

        def request() -> bytes:
            if deadline is not None:
                deadline.check()
            self._request, self._answer_begun = frame, False
            self._counts["requests"] += 1
            return encode(frame, settings.crc)

        timeout = settings.write_timeout if command.name == "rfidwrite" else settings.reply_timeout
        timeout = max(timeout, patience) + command.duration
        timeout += wire_seconds(len(frame.payload) + OVERHEAD, settings.baud)
        try:
            answer = await self._link.exchange(request, timeout, lambda it: it.id == frame.id)
        except NoAnswer:
            self._counts["timeouts"] += 1
            # Steady noise after a false header would keep the stall timer from ever firing.
            self._receiver.flush()
            raise
        finally:
            self._request = None
        return command.result(answer.payload)

    async def _outwait_write(self, silence: NoAnswer) -> None:
        """Keep the tag in place while the device may still be writing.

        It serves requests in order, so any answer to a later one shows that the write is over.
        """
        write = self._id
        try:
            await self._ask(messages.rfidscan("tid"), None, self._settings.write_timeout)
        except (OutcomeUnknown, LinkDown):
            self._lost_write = write
            self._give_up(silence)
        except DeviceError:
            pass

    def _give_up(self, silence: NoAnswer) -> None:
        reason = f"{silence}; check its power, cable and baud"
        self._link.set_unresponsive(reason)
        # This drops what has not gone out yet, and replaces a half-open TCP connection.
        self._link.reset(reason)
        if self._running and self._calling is None:
            self._calling = self.clock.callLater(CALL_SECONDS, self._call)

    def _call(self) -> None:
        self._calling = self.clock.callLater(CALL_SECONDS, self._call)
        if not self.busy:
            self.post(messages.getversion(), lambda: None)

    def _stop_calling(self) -> None:
        if self._calling is not None:
            self._calling.cancel()
            self._calling = None
            self._link.set_unresponsive("")

    def _frame(self, command: Command[Any]) -> Frame:
        self._id = (self._id + 1) % ID_COUNT
        if self._id == self._lost_write:
            self._lost_write = None
        return Frame(self._id, True, command.payload)

    def _send(self, frame: Frame) -> None:
        with contextlib.suppress(LinkDown):
            self._link.send(encode(frame, self._settings.crc))

    def link_received(self, data: bytes) -> None:
        self._receiver.feed(data)
        header = self._receiver.decoder.partial
        if header and self._answers(header.id, header.is_request) and not self._answer_begun:
            self._answer_begun = True
            rest = wire_seconds(header.length + OVERHEAD, self._settings.baud)
            self._link.extend(self._settings.reply_timeout + rest)

    def link_closed(self) -> None:
        self._receiver.clear()

    def _answers(self, packet_id: int, is_request: bool) -> bool:
        return not is_request and self._request is not None and self._request.id == packet_id

    def _received(self, packet: Frame | Damaged) -> None:
        if isinstance(packet, Damaged):
            self._damaged(packet)
        elif packet.is_request:
            self._unsolicited(packet)
        else:
            self._response(packet)

    def _damaged(self, packet: Damaged) -> None:
        self._counts["damaged"] += 1
        if packet.is_request:
            self._send(Frame(packet.id, False, b"error:crc"))
        elif self._answers(packet.id, packet.is_request):
            why = "came damaged; check the cable"
            if packet.without_crc:
                why = "has no CRC; switch it on there, or set crc = no"
            self._link.fail(BadAnswer(f"the Scanndy's answer {why}"))

    def _unsolicited(self, frame: Frame) -> None:
        # Any other request is our own on a line that echoes, and our answer would echo as well.
        if event := messages.event(frame.payload):
            self._counts["unsolicited"] += 1
            self._send(Frame(frame.id, False, b"ok"))
            if self.on_event is not None:
                self.on_event(event)

    def _response(self, frame: Frame) -> None:
        self._stop_calling()
        if self._posted is not None and self._posted[0] == frame.id:
            answered, self._posted = self._posted[1], None
            answered()
        elif not self._link.offer(frame):
            self._counts["late"] += 1
            if frame.id == self._lost_write:
                self._lost_write = None
                self._log.warn(
                    "{name} answered a write that was given up; it may have reached a later tag",
                    name=self._name,
                )
