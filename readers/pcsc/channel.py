"""From one command to its complete answer. Secure messaging would be a Channel around another."""

import dataclasses
from collections.abc import Awaitable, Callable
from typing import Protocol

from readers.errors import BadAnswer, NotSupported
from readers.interfaces import Apdu, Response
from readers.pcsc import codec

LONGEST_ANSWER = 65536
MOST_PARTS = 1024

_READ_ONLY = (codec.SELECT, codec.READ_BINARY_ODD, codec.GET_DATA | 1)


class Channel(Protocol):
    async def transmit(self, apdu: Apdu) -> Response: ...


class PlainChannel:
    """Follows 61xx and 6Cxx (ISO 7816-4 clause 5.6). `trace` gets a line for each exchange."""

    def __init__(
        self,
        exchange: Callable[[bytes], Awaitable[bytes]],
        *,
        t0: bool = False,
        trace: Callable[[str], None] | None = None,
    ) -> None:
        self._exchange = exchange
        self._t0 = t0
        self._trace = trace

    async def transmit(self, apdu: Apdu) -> Response:
        response = await self._with_right_le(apdu)
        data = bytearray(response.data)
        for _ in range(MOST_PARTS):
            if response.status >> 8 != 0x61:
                return dataclasses.replace(response, data=bytes(data))
            fetch = Apdu(_channel_class(apdu.cla), codec.GET_RESPONSE, 0, 0, b"", _count(response))
            response = await self._with_right_le(fetch)
            data += response.data
            if len(data) > LONGEST_ANSWER or (response.status >> 8 == 0x61 and not response.data):
                break
        raise BadAnswer("the card keeps answering 61xx, more data available")

    async def _with_right_le(self, apdu: Apdu) -> Response:
        response = await self._once(apdu)
        # A command that carries data to the card is never sent twice, whatever the card says.
        harmless = apdu.expect and (not apdu.data or apdu.ins in _READ_ONLY)
        if response.status >> 8 == 0x6C and harmless:
            return await self._once(dataclasses.replace(apdu, expect=_count(response)))
        return response

    async def _once(self, apdu: Apdu) -> Response:
        if self._t0:
            # ISO 7816-3 clause 12.2: T=0 has one length byte, and 61xx brings the rest.
            if len(apdu.data) > 255:
                raise NotSupported("a T=0 card takes at most 255 bytes in a command")
            apdu = dataclasses.replace(apdu, expect=0 if apdu.data else min(apdu.expect, 256))
        command = codec.encode_command(apdu)
        outcome = "no answer"
        try:
            response = codec.decode_response(await self._exchange(command))
            outcome = response.meaning
            return response
        finally:
            if self._trace:
                self._trace(f"{command[:4].hex(' ').upper()} -> {outcome}")


def _count(response: Response) -> int:
    return response.status & 0xFF or 256


def _channel_class(cla: int) -> int:
    """The plain interindustry class on the same logical channel (ISO 7816-4 clause 5.4.1)."""
    if cla in (codec.READER_CLASS, 0xA0):  # the reader's own commands, and GSM 11.11
        return cla
    return cla & 0x4F if cla & 0x40 else cla & 0x03
