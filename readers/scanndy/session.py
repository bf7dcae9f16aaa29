"""One visit to a tag. SComP cannot address a tag, so the TID is read wherever it matters."""

from collections.abc import Callable, Iterator, Sequence

from zope.interface import implementer

from readers.errors import (
    ChipChanged,
    LinkDown,
    LinkLost,
    NoChip,
    NotSupported,
    OutOfRange,
    ReadFailed,
    WriteRefused,
)
from readers.interfaces import Block, Deadline, IChip, Span
from readers.scanndy import messages
from readers.scanndy.client import Client
from readers.scanndy.messages import Command, ErrorAnswer
from readers.scanndy.settings import TAG_TYPES, ScanndySettings

BANKS = {"user": "usr", "epc": "epc", "tid": "tid"}
EPC_SIZE = 62  # the PC word counts up to 31 words
SCAN_TRIES = 2
# ISO 14443-3: a 7-byte UID is that of an NTAG, an Ultralight or their like. The smallest has 48
# bytes of user memory, and on the larger ones readable lock and configuration pages follow it.
TYPE_2_UID = 7
TYPE_2_SMALLEST = 48


def check_span(settings: ScanndySettings, span: Span, writing: bool) -> None:
    """Refuse what no tag on this reader could serve."""
    area = span.area
    if area not in (*BANKS, "barcode"):
        raise NotSupported(f"a Scanndy has no area {area}, only user, epc, tid and barcode")
    if writing and area not in ("user", "epc"):
        raise NotSupported(f"area {area} cannot be written, only user and epc")
    if area == "user" and not span.length:
        raise NotSupported("reading area user needs a length")
    size = {"user": settings.user_size, "epc": EPC_SIZE}.get(area)
    if size is not None and span.end > size:
        raise OutOfRange(f"the data needs {span.end} bytes; area {area} has at most {size}")
    if writing and span.whole and area == "epc":
        if span.length % 2:
            raise OutOfRange(f"an EPC has an even number of bytes, not {span.length}")
        if span.length > settings.chunk_size:
            raise OutOfRange(f"an EPC goes in one request; raise chunk_size to {span.length}")


@implementer(IChip)
class Session:
    def __init__(
        self,
        client: Client,
        settings: ScanndySettings,
        deadline: Deadline,
        closed: Callable[[], None],
    ) -> None:
        self._client = client
        self._settings = settings
        self._deadline = deadline
        self._closed = closed
        self._tid: bytes | None = None

    async def identify(self) -> bytes:
        length = self._settings.tid_length
        where = self._where("tid", 0, length) if length else None
        tid = await self._client.run(messages.rfidscan("tid", where), self._deadline)
        if tid is None:
            raise NoChip("no chip" if self._tid is None else "the tag has left the field")
        self._tid = self._tid or tid
        return tid

    async def check(self, blocks: Sequence[Block]) -> None:
        """A tag does not tell its size, so read the last bytes that the blocks reach."""
        ends: dict[str, int] = {}
        for block in blocks:
            check_span(self._settings, block.span, writing=True)
            ends[block.area] = max(ends.get(block.area, 0), block.span.end)
        type_2 = len(self._tid or await self.identify()) == TYPE_2_UID
        if type_2 and self._settings.user_size is None and ends.get("user", 0) > TYPE_2_SMALLEST:
            raise OutOfRange(
                f"on this kind of tag, data past byte {TYPE_2_SMALLEST} may reach lock pages; "
                "set user_size to the size of its user memory"
            )
        for area, end in ends.items():
            start, stop = self._widen(Span(area, end - 1, 1))
            if await self._scan(area, start, stop - start) is None:
                raise OutOfRange(f"the tag is too small; the data needs {end} bytes of area {area}")

    async def write(self, block: Block) -> None:
        check_span(self._settings, block.span, writing=True)
        if self._tid is None:
            await self.identify()
        sent = False
        try:
            for command in await self._plan(block):
                # So a tag that takes this one's place gets one chunk at most.
                await self._same_tag()
                try:
                    await self._client.run(command, self._deadline)
                except ErrorAnswer as error:
                    sent = True
                    # The error codes are undocumented: only the TID tells why the write failed.
                    await self._same_tag()
                    code = f" (error {error.code})" if error.code else ""
                    raise WriteRefused(f"the tag refuses the write{code}; is it locked?") from None
                sent = True
        except LinkDown as error:
            if sent:
                raise LinkLost(str(error)) from None
            raise

    async def read(self, span: Span) -> bytes:
        check_span(self._settings, span, writing=False)
        if span.area == "barcode":
            return await self._barcode(span)
        if span.whole and span.area != "user":
            return (await self._read(span.area))[span.address :]
        start, stop = self._widen(span)
        chunks = list(self._chunks(span.area, start, stop))
        # A caller that has not asked for the TID cannot see a swap between two chunks.
        watch = self._tid is None and len(chunks) > 1
        if watch:
            await self.identify()
        data = b"".join([await self._read(span.area, *chunk) for chunk in chunks])
        if watch:
            await self._same_tag()
        return data[span.address - start : span.end - start]

    async def close(self) -> None:
        self._closed()

    async def _same_tag(self) -> None:
        if await self.identify() != self._tid:
            raise ChipChanged("another tag has taken this one's place")

    async def _plan(self, block: Block) -> list[Command[None]]:
        """Fill the block out to whole blocks of the tag with what is there, and cut it up."""
        area, span = block.area, block.span
        if block.whole and area == "epc":
            return [messages.rfidwrite_epc(block.data)]
        start, stop = self._widen(span)
        grain = self._settings.grain(area)
        edges = {start: span.address > start}
        edges[stop - grain] = edges.get(stop - grain, False) or span.end < stop
        data = bytearray(stop - start)
        for edge, partly_kept in edges.items():
            if partly_kept:
                data[edge - start : edge - start + grain] = await self._read(area, edge, grain)
        data[span.address - start : span.end - start] = block.data
        return [
            self._write_command(area, at, bytes(data[at - start : at - start + length]))
            for at, length in self._chunks(area, start, stop)
        ]

    def _write_command(self, area: str, start: int, data: bytes) -> Command[None]:
        settings = self._settings
        address, _ = self._where(area, start, len(data))
        if area == "epc":
            return messages.rfidwrite_epc(data, address)
        reader = TAG_TYPES[settings.tag_type] if settings.tag_type else None
        return messages.rfidwrite_usr(
            address, data, settings.max_tries, settings.max_tries_per_block, reader
        )

    async def _read(self, area: str, start: int = 0, length: int = 0) -> bytes:
        data = await self._scan(area, start, length)
        if data is None:
            place = f"bytes {start} to {start + length - 1} of " if length else ""
            raise ReadFailed(f"the tag is there, but {place}area {area} cannot be read")
        return data

    async def _scan(self, area: str, start: int, length: int) -> bytes | None:
        """Read bytes, or with no length the whole area. None if the tag stays and gives none."""
        where = self._where(area, start, length) if length else None
        for _ in range(SCAN_TRIES):
            try:
                data = await self._client.run(messages.rfidscan(BANKS[area], where), self._deadline)
            except ErrorAnswer:
                data = None
            if data is not None and length and len(data) > length:
                raise ReadFailed(
                    f"the Scanndy sent {len(data)} bytes for {length}; "
                    "check address_unit and block_size"
                )
            if data is not None and len(data) >= length:
                return data
            await self._same_tag()
        return None

    async def _barcode(self, span: Span) -> bytes:
        seconds = min(self._settings.scan_time, self._deadline.remaining())
        command = messages.barscan(max(1, round(seconds * 1000)))
        code = await self._client.run(command, self._deadline)
        if code is None:
            raise NoChip("no barcode was read")
        if len(code) < max(span.end, span.address + 1):
            raise ReadFailed(f"the barcode has only {len(code)} characters")
        return code[span.address : None if span.whole else span.end]

    def _widen(self, span: Span) -> tuple[int, int]:
        grain = self._settings.grain(span.area)
        return span.address - span.address % grain, span.end + -span.end % grain

    def _chunks(self, area: str, start: int, stop: int) -> Iterator[tuple[int, int]]:
        size = self._settings.chunk_size
        size -= size % self._settings.grain(area)
        return ((at, min(size, stop - at)) for at in range(start, stop, size))

    def _where(self, area: str, start: int, length: int) -> tuple[int, int]:
        """An address and a length as the device counts them."""
        offset = self._settings.epc_offset if area == "epc" else 0
        unit = self._settings.address_unit
        return (start + offset) // unit, length // unit
