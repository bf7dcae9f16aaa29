"""The parts of a board that hold a product's data, each as bytes from address 0."""

import re
from dataclasses import dataclass

from readers.errors import NotSupported, OutOfRange, WriteRefused
from readers.fastech.client import Client
from readers.fastech.codec import MOST_WORDS
from readers.fastech.records import LAST_CHANNEL, RECORD_SIZE, Channel
from readers.fastech.settings import ReaderSettings
from readers.interfaces import Span

FRAME_BYTES = 2 * MOST_WORDS
_CHANNEL = re.compile(r"channel:([0-9]{1,5})")


@dataclass(frozen=True)
class Flash:
    """`size` bytes from the board's address `start`, where an address counts `unit` bytes."""

    start: int
    size: int
    unit: int
    write_once: bool = False

    async def read(self, client: Client, address: int, length: int) -> bytes:
        first, end = address & ~1, address + length
        parts = []
        for offset in range(first, end, FRAME_BYTES):
            words = min(MOST_WORDS, (end - offset + 1) // 2)
            parts.append(await client.read_memory(self._on_board(offset), words))
        return b"".join(parts)[address - first :][:length]

    async def check(self, client: Client, address: int, data: bytes) -> None:
        if self.write_once:
            held = await self.read(client, address, len(data))
            if int.from_bytes(data, "big") & ~int.from_bytes(held, "big"):
                raise WriteRefused("the flash holds other data and would need an erase")

    async def write(self, client: Client, address: int, data: bytes) -> None:
        end = address + len(data)
        before = await self.read(client, address - 1, 1) if address % 2 else b""
        after = await self.read(client, end, 1) if end % 2 else b""
        first, words = address - len(before), before + data + after
        for offset in range(0, len(words), FRAME_BYTES):
            part = words[offset : offset + FRAME_BYTES]
            await client.write_flash(self._on_board(first + offset), part)

    def _on_board(self, offset: int) -> int:
        return self.start + offset // self.unit


@dataclass(frozen=True)
class StoredChannel:
    """A channel as 4.2 gives it: the mode at address 0, the other fields, then padding."""

    number: int
    size: int = RECORD_SIZE

    async def read(self, client: Client, address: int, length: int) -> bytes:
        return (await client.channel_record(self.number))[address : address + length]

    async def check(self, client: Client, address: int, data: bytes) -> None:
        used = client.layout.parameters_size
        if any(data[max(0, used - address) :]):
            raise OutOfRange(f"a channel holds {used} bytes; any after those must be zero")
        # The manual does not say which channels there are, and a read is the safe way to ask.
        await client.channel_record(self.number)

    async def write(self, client: Client, address: int, data: bytes) -> None:
        record = bytearray(await client.channel_record(self.number))
        record[address : address + len(data)] = data
        parameters = client.layout.unpack_parameters(bytes(record))
        await client.save_channel(Channel(self.number, parameters))


def area_of(settings: ReaderSettings, span: Span) -> Flash | StoredChannel:
    """Return the area that holds all of the span, without I/O."""
    area: Flash | StoredChannel
    if span.area == "flash":
        if settings.flash_start is None:
            raise NotSupported("area flash needs flash_start and flash_size on this reader")
        area = Flash(
            settings.flash_start,
            settings.flash_size,
            settings.address_unit,
            settings.flash_write_once,
        )
    elif (channel := _CHANNEL.fullmatch(span.area)) and int(channel[1]) <= LAST_CHANNEL:
        area = StoredChannel(int(channel[1]))
    else:
        raise NotSupported(
            f"a FASTECH board has no area {span.area}, only flash and channels 0 to {LAST_CHANNEL}"
        )
    if not span.length:
        raise NotSupported(f"reading area {span.area} needs a length")
    if span.address < 0 or span.end > area.size:
        limit = "flash_size is" if span.area == "flash" else "a channel has"
        raise OutOfRange(f"the data needs {span.end} bytes; {limit} {area.size}")
    return area
