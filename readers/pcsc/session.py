"""One unbroken connection to one card."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from zope.interface import implementer

from readers.errors import (
    BadAnswer,
    ChipChanged,
    DeviceError,
    LinkDown,
    LinkLost,
    NoChip,
    OutOfRange,
    ReadFailed,
)
from readers.interfaces import Apdu, Block, Deadline, ICard, Response, Span
from readers.pcsc import codec, status
from readers.pcsc.areas import check_span, is_tag_area
from readers.pcsc.channel import Channel, PlainChannel
from readers.pcsc.files import Files
from readers.pcsc.settings import PcscSettings
from readers.pcsc.tag import Tag
from readers.pcsc.terminal import Contact, Terminal
from readers.pcsc.thread import ReaderThread

T = TypeVar("T")

_HAS_NO_UID = status.UNKNOWN_COMMAND | {0x6800, 0x6881, 0x6882, 0x6A86, 0x6B00}


@dataclass(frozen=True)
class _InTime:
    """A channel that begins no command after the deadline."""

    send: Callable[[Apdu], Awaitable[Response]]
    deadline: Deadline

    async def transmit(self, apdu: Apdu) -> Response:
        self.deadline.check()
        return await self.send(apdu)


@implementer(ICard)
class CardSession:
    """Every command for the card passes through `channel`, which may be replaced by a wrapper.

    After a fault in an exchange the session is over. The card may have been reset and have
    forgotten its key, and the refusals that followed would condemn a good chip.
    """

    def __init__(
        self,
        thread: ReaderThread,
        terminal: Terminal,
        contact: Contact,
        settings: PcscSettings,
        deadline: Deadline,
        trace: Callable[[str], None] | None,
    ) -> None:
        self._thread = thread
        self._terminal = terminal
        self._use_uid = settings.use_uid
        self._fault: DeviceError | None = None
        self._scripted = False
        self._plain = PlainChannel(self._exchange, t0=contact.t0, trace=trace)
        self.channel: Channel = self._plain
        self.atr = contact.atr
        self.uid: bytes | None = None
        in_time = _InTime(self._send, deadline)
        chunk_size = min(settings.chunk_size, 255) if contact.t0 else settings.chunk_size
        self._files = Files(in_time, chunk_size)
        self._tag = Tag(in_time, self._wake)

    @property
    def has_id(self) -> bool:
        return self._use_uid and self.uid is not None and codec.is_fixed_uid(self.uid)

    async def open(self) -> None:
        # A contact reader would pass the reader's class on to the card, where it is illegal.
        if codec.is_contactless(self.atr):
            response = await self._plain.transmit(codec.GET_UID)
            if response.status == status.OK:
                self.uid = response.data or None
            elif response.status == 0x6300:
                raise NoChip("the card does not answer")
            elif self._use_uid and response.status not in _HAS_NO_UID:
                # Going on without the id would lose what the journal knows of this chip.
                raise NoChip(
                    f"reading the UID gives {response.meaning}; if always, set use_uid = no"
                )

    async def identify(self) -> bytes | None:
        await self._call(self._terminal.confirm)
        if self.uid is None:
            return None
        response = await self._plain.transmit(codec.GET_UID)
        if response.status != status.OK:
            raise ReadFailed(f"reading the UID failed with {response.meaning}")
        if response.data != self.uid:
            self._fault = ChipChanged("another card is on the reader")
            raise self._fault
        return self.uid if self.has_id else None

    async def check(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            await self._store(block.span, writing=True).check(block)

    async def write(self, block: Block) -> None:
        await self._store(block.span, writing=True).write(block)

    async def read(self, span: Span) -> bytes:
        return await self._store(span, writing=False).read(span)

    async def transmit(self, apdu: Apdu) -> Response:
        """The deadline is the caller's to check, since it knows when stopping does harm."""
        self._scripted = True
        response = await self._send(apdu)
        self._files.observe(apdu, response)
        return response

    async def close(self) -> None:
        """The reset is not waited for: a reader that hangs in it must not cost a finished card."""
        self._fault = ChipChanged("the session has ended")
        resetting = Deferred.fromCoroutine(self._thread.call(self._terminal.disconnect))
        resetting.addErrback(lambda failure: failure.trap(DeviceError))

    def _store(self, span: Span, writing: bool) -> Files | Tag:
        check_span(span, writing)
        if not is_tag_area(span.area):
            if codec.is_storage(self.atr):
                raise OutOfRange("this is a storage tag, which has no files; use area memory")
            return self._files
        if not codec.is_type_2(self.atr):
            # On a MIFARE Classic, say, the same commands would overwrite the sectors' keys.
            raise OutOfRange(f"area {span.area} needs an NTAG or Ultralight, and this card is none")
        return self._tag

    async def _send(self, apdu: Apdu) -> Response:
        channel = self._plain if apdu.cla == codec.READER_CLASS else self.channel
        return await channel.transmit(apdu)

    async def _wake(self) -> None:
        # A reset would undo a script's password, and without an id it might find another tag.
        if self.has_id and not self._scripted:
            await self._call(self._terminal.reset)
            await self.identify()

    async def _exchange(self, command: bytes) -> bytes:
        answer = await self._call(self._terminal.transmit, command)
        try:
            codec.decode_response(answer)
        except BadAnswer as error:
            self._fault = error
            raise
        return answer

    async def _call(self, function: Callable[..., T], *args: Any) -> T:
        if self._fault is not None:
            raise ChipChanged(str(self._fault))
        try:
            return await self._thread.call(function, *args)
        except LinkDown as error:
            # LinkDown would promise that no earlier part of a write was sent.
            self._fault = LinkLost(str(error))
        except NoChip as error:
            self._fault = error if self.has_id else ChipChanged(str(error))
        except DeviceError as error:
            self._fault = error
        raise self._fault
