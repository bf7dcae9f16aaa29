"""Serial, TCP and UDP links that reopen by themselves and carry one exchange at a time."""

from readers.links.address import Address, SerialAddress, TcpAddress, UdpAddress, link_address
from readers.links.link import Link, Listener, Opener
from readers.links.network import tcp_opener, udp_opener
from readers.links.serial_port import serial_opener, stream_opener

__all__ = [
    "Address",
    "Link",
    "Listener",
    "Opener",
    "SerialAddress",
    "TcpAddress",
    "UdpAddress",
    "link_address",
    "serial_opener",
    "stream_opener",
    "tcp_opener",
    "udp_opener",
]
