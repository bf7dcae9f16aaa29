"""The pages of an NFC Forum Type 2 tag, through the storage commands of PC/SC part 3."""

from collections.abc import Awaitable, Callable

from readers.errors import DeviceFault, OutOfRange, ReadFailed, WriteRefused
from readers.interfaces import Apdu, Block, Response, Span
from readers.pcsc import codec, status
from readers.pcsc.areas import LARGEST_MEMORY, MEMORY
from readers.pcsc.channel import Channel

PAGE = 4
CONTAINER_PAGE = 3
FIRST_USER_PAGE = 4
SMALLEST_MEMORY = 48

_READ_SIZE = 16
_NDEF_MAGIC = 0xE1
# An NTAG21x ends with a page of lock bytes and four of configuration. Older tags, of up to 144
# bytes, may have fewer.
_TRAILING_PAGES = 5
_LARGEST_OLD_TAG = 144


class Tag:
    """A tag that has refused a command answers no other until `wake` has been awaited."""

    def __init__(self, channel: Channel, wake: Callable[[], Awaitable[None]]) -> None:
        self._channel = channel
        self._wake = wake
        self._memory_size = 0

    async def check(self, block: Block) -> None:
        await self._check(block.span)

    async def write(self, block: Block) -> None:
        await self._check(block.span)
        start = _start(block.span)
        end = start + len(block.data)
        before = await self._read(start - start % PAGE, start)
        after = await self._read(end, end + -end % PAGE)
        data = before + block.data + after
        for at in range(0, len(data), PAGE):
            page = (start + at) // PAGE
            response = await self._send(codec.UPDATE_BINARY, page, data[at : at + PAGE])
            if status.is_refusal(response.status):
                raise WriteRefused(f"page {page} refused the write with {response.meaning}")
            if response.status != status.OK:
                raise DeviceFault(f"writing page {page} failed with {response.meaning}")

    async def read(self, span: Span) -> bytes:
        await self._check(span)
        return await self._read(_start(span), _start(span) + span.length)

    async def _check(self, span: Span) -> None:
        if span.area != MEMORY:
            # A read that runs past the last page wraps round to the first.
            if not await self._has_page(last := (span.end - 1) // PAGE):
                raise OutOfRange(f"the tag has no page {last}, or does not let it be read")
        elif span.end > SMALLEST_MEMORY:
            self._memory_size = self._memory_size or await self._measure(span.end)
            if span.end > self._memory_size:
                raise OutOfRange(
                    f"the data needs {span.end} bytes; the tag has {self._memory_size}"
                )

    async def _measure(self, needed: int) -> int:
        """Take the size from the capability container, which anyone may have written."""
        magic, _, eighths, _ = await self._read(CONTAINER_PAGE * PAGE, FIRST_USER_PAGE * PAGE)
        size = min(eighths * 8, LARGEST_MEMORY)
        if magic != _NDEF_MAGIC or size < SMALLEST_MEMORY:
            raise OutOfRange(
                f"the data needs {needed} bytes; a tag that does not state its size in page 3 "
                f"is taken to have {SMALLEST_MEMORY}"
            )
        trailing = _TRAILING_PAGES if size > _LARGEST_OLD_TAG else 0
        if not await self._has_page(FIRST_USER_PAGE + size // PAGE - 1 + trailing):
            raise OutOfRange(f"the tag states {size} bytes in page 3, but not all can be read")
        return size

    async def _has_page(self, page: int) -> bool:
        if (await self._send(codec.READ_BINARY, page)).status == status.OK:
            return True
        # A reader gives the same status when the tag has left.
        await self._read(0, PAGE)
        return False

    async def _read(self, start: int, end: int) -> bytes:
        found = bytearray()
        while (at := start + len(found)) < end:
            response = await self._send(codec.READ_BINARY, at // PAGE)
            if response.status != status.OK or len(response.data) < PAGE:
                why = "too few bytes" if response.status == status.OK else response.meaning
                raise ReadFailed(f"reading page {at // PAGE} failed with {why}")
            found += response.data[at % PAGE : _READ_SIZE]
        return bytes(found[: end - start])

    async def _send(self, instruction: int, page: int, data: bytes = b"") -> Response:
        apdu = Apdu(codec.READER_CLASS, instruction, 0, page, data, 0 if data else _READ_SIZE)
        response = await self._channel.transmit(apdu)
        if response.status != status.OK:
            await self._wake()
        return response


def _start(span: Span) -> int:
    return span.address + (FIRST_USER_PAGE * PAGE if span.area == MEMORY else 0)
