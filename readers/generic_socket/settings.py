"""The keys of `backend = socket`. docs/socket.md describes them."""

from dataclasses import dataclass

from readers.interfaces import Settings, boolean, choice, hex_bytes, integer, seconds, setting
from readers.links import TcpAddress, UdpAddress, link_address

LONGEST_PACKET = 1460  # section 1.5
_LONGEST_DEFAULT_LATE_TIME = 5.0

_link = link_address(TcpAddress, UdpAddress)


@dataclass(frozen=True, kw_only=True)
class SocketSettings(Settings):
    link: TcpAddress | UdpAddress = setting(_link)  # type: ignore[assignment]
    source_port: int | None = setting(integer(1, 65535), None)
    trigger: str = setting(choice("manual", "auto"), "manual")
    scan_rate: float = setting(seconds(), 0.1)
    max_age: float = setting(seconds(0.01), 2.0)
    starting_sequence: bytes = setting(hex_bytes(0, 100), b"")
    termination: str = setting(choice("sequence", "timeout", "gap", "fixed"), "sequence")
    termination_sequence: bytes = setting(hex_bytes(1, 2), b"\r")
    strip_termination: bool = setting(boolean, True)
    receive_delay: float = setting(seconds(0.001), 0.3)
    receive_timeout: float = setting(seconds(0.01), 1.0)
    number_of_bytes: int | None = setting(integer(1, LONGEST_PACKET), None)
    no_read: str = setting(str, "")
    late_time: float | None = setting(seconds(), None)

    def __post_init__(self) -> None:
        if self.termination == "fixed" and self.number_of_bytes is None:
            raise ValueError("termination is fixed, so number_of_bytes must give the packet's size")
        if isinstance(self.link, TcpAddress):
            if self.source_port is not None:
                raise ValueError("source_port is only for a udp:// link")
        elif self.source_port is None and not self.starting_sequence:
            raise ValueError(
                "link is UDP with no starting_sequence, so source_port must say where to listen"
            )

    @property
    def lateness(self) -> float:
        """`late_time`, or its default."""
        if self.late_time is None:
            return min(self.receive_timeout, _LONGEST_DEFAULT_LATE_TIME)
        return self.late_time

    def claims(self) -> tuple[str, ...]:
        return (self.link.claim if self.source_port is None else f"UDP port {self.source_port}",)
