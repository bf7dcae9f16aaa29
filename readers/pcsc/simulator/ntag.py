"""An NTAG21x on a contactless reader."""

import os
from collections.abc import Callable, Mapping

from readers.interfaces import Apdu
from readers.pcsc import codec
from readers.pcsc.simulator.card import Card, Refusal, contactless_atr

# User memory, the size that the capability container states, and pages for each dynamic lock bit.
MODELS = {"ntag213": (144, 0x12, 2), "ntag215": (504, 0x3E, 16), "ntag216": (888, 0x6D, 16)}


class Ntag(Card):
    """`pages` is the whole memory. Lock bits work; the password and the mirrors do not."""

    atr = contactless_atr(bytes.fromhex("80 4F 0C A0 00 00 03 06 03 00 03 00 00 00 00"))

    def __init__(self, model: str = "ntag213", uid: bytes | None = None) -> None:
        uid = uid or b"\x04" + os.urandom(6)
        super().__init__(uid)
        self.size, stated, self._lock_step = MODELS[model]
        first, second = 0x88 ^ uid[0] ^ uid[1] ^ uid[2], uid[3] ^ uid[4] ^ uid[5] ^ uid[6]
        self.pages = bytearray(
            bytes([*uid[:3], first, *uid[3:], second, 0x48, 0, 0, 0xE1, 0x10, stated, 0])
            + b"\x03\x00\xfe".ljust(self.size, b"\0")
            + bytes.fromhex("000000BD 040000FF 00050000 FFFFFFFF 00000000")
        )
        self._lock_page = 4 + self.size // 4
        self._halted = False

    @property
    def memory(self) -> bytes:
        """The user memory."""
        return bytes(self.pages[16 : 16 + self.size])

    def reset(self) -> None:
        super().reset()
        self._halted = False

    def _commands(self) -> Mapping[tuple[int, int], Callable[[Apdu], bytes]]:
        return {
            **super()._commands(),
            (codec.READER_CLASS, codec.READ_BINARY): self._read,
            (codec.READER_CLASS, codec.UPDATE_BINARY): self._update,
        }

    def _read(self, apdu: Apdu) -> bytes:
        start = self._page(apdu) * 4
        # The password and its acknowledgement read as zeros, and a read wraps round.
        visible = bytes(self.pages[:-8]) + bytes(8)
        return (visible + visible)[start : start + min(apdu.expect, 16)]

    def _update(self, apdu: Apdu) -> bytes:
        page = self._page(apdu)
        if len(apdu.data) != 4:
            raise Refusal(0x6700)
        if self.locked or self._is_read_only(page):
            raise self._nak()
        data, old = self._as_stored(apdu.data), self.pages[page * 4 : page * 4 + 4]
        if page in (2, 3, self._lock_page):
            writable = {2: b"\0\0\xff\xff", 3: b"\xff" * 4}.get(page, b"\xff\xff\xff\0")
            data = bytes(a | b & mask for a, b, mask in zip(old, data, writable, strict=True))
        self.pages[page * 4 : page * 4 + 4] = data
        return b""

    def _page(self, apdu: Apdu) -> int:
        page = apdu.p1 << 8 | apdu.p2
        if self._halted or page * 4 >= len(self.pages):
            raise self._nak()
        return page

    def _is_read_only(self, page: int) -> bool:
        if page < 3 or page >= self._lock_page:
            return page < 2
        at, bit = (10, page) if page < 16 else (self._lock_page * 4, (page - 16) // self._lock_step)
        return bool(int.from_bytes(self.pages[at : at + 2], "little") >> bit & 1)

    def _nak(self) -> Refusal:
        self._halted = True
        return Refusal(0x6300)
