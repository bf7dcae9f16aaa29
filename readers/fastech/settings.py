"""The keys of a FASTECH reader and of a FASTECH device. docs/fastech.md describes them."""

from dataclasses import dataclass

from readers.fastech.records import LAST_CHANNEL, Layout
from readers.interfaces import Settings, boolean, choice, integer, seconds, setting
from readers.links import TcpAddress, link_address

ADDRESSES = 2**32
DISPENSE_TIMEOUT = 10.0


@dataclass(frozen=True, kw_only=True)
class BoardSettings(Settings):
    link: TcpAddress = setting(link_address(TcpAddress))
    service_port: int = setting(integer(1, 65535), 5001)
    reply_timeout: float = setting(seconds(0.01, 60), 1.0)
    byte_order: str = setting(choice("little", "big"), "little")
    coefficient_size: int = setting(lambda text: int(choice("2", "4")(text)), 2)
    address_unit: int = setting(integer(1, 2), 1)

    @property
    def layout(self) -> Layout:
        return Layout(self.byte_order, self.coefficient_size)

    def claims(self) -> tuple[str, ...]:
        return (self.link.claim,)


@dataclass(frozen=True, kw_only=True)
class ReaderSettings(BoardSettings):
    flash_start: int | None = setting(integer(), None)
    flash_size: int = setting(integer(2), 0)
    flash_write_once: bool = setting(boolean, False)

    def __post_init__(self) -> None:
        if self.flash_start is None:
            if self.flash_size:
                raise ValueError("flash_size needs flash_start, the address of the window")
            return
        if not self.flash_size:
            raise ValueError("flash_start needs flash_size, the bytes that may be written")
        # Otherwise a word at the edge of the window would reach outside it.
        if self.flash_start * self.address_unit % 2:
            raise ValueError("flash_start must be even, because the board writes whole words")
        if self.flash_size % 2:
            raise ValueError("flash_size must be even, because the board writes whole words")
        if self.flash_start + self.flash_size // self.address_unit > ADDRESSES:
            raise ValueError("flash_size reaches past the board's last address, 0xFFFFFFFF")


@dataclass(frozen=True, kw_only=True)
class DispenserSettings(BoardSettings):
    channel: int | None = setting(integer(0, LAST_CHANNEL), None)
    dispense_timeout: float = setting(seconds(0.05), DISPENSE_TIMEOUT)
