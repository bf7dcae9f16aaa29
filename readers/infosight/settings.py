"""The keys of `backend = infosight`. docs/infosight.md describes them."""

from dataclasses import dataclass

from readers.infosight.codec import BUFFERS, LONGEST_DATA, why_not_sendable
from readers.interfaces import Settings, boolean, integer, seconds, setting
from readers.links import SerialAddress, TcpAddress, link_address

_link = link_address(SerialAddress, TcpAddress)


def _masks(text: str) -> tuple[int, ...]:
    # An empty item is an error: dropping it would move the masks after it to other words.
    words = text.split(",") if text else []
    try:
        return tuple(integer(0, 0xFFFF)(word.strip()) for word in words)
    except ValueError:
        raise ValueError("must be one number for each status word, like 0x0004, 0") from None


@dataclass(frozen=True, kw_only=True)
class MarkerSettings(Settings):
    link: SerialAddress | TcpAddress = setting(_link)  # type: ignore[assignment]
    baud: int = setting(integer(1200, 19200), 9600)
    xonxoff: bool = setting(boolean, False)
    bcc: bool = setting(boolean, True)
    reply_timeout: float = setting(seconds(0.05, 60), 3.0)
    buffer: int | None = setting(integer(BUFFERS[0], BUFFERS[-1]), None)
    text: str = setting(str, "{product}", template=True)
    failure_text: str = setting(str, "")
    max_length: int = setting(integer(1, LONGEST_DATA), LONGEST_DATA)
    status_mask: tuple[int, ...] = setting(_masks, ())
    shared: bool = setting(boolean, False)

    def __post_init__(self) -> None:
        if problem := why_not_sendable(self.failure_text, self.max_length):
            raise ValueError(f"failure_text {problem}")

    def claims(self) -> tuple[str, ...]:
        return (self.link.claim,)

    def why_not_shared(self) -> str | None:
        if self.shared:
            return None
        return "a marker holds one text; say shared = yes if the readers may overwrite each other's"
