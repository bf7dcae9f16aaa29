from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.links import SerialAddress, TcpAddress, UdpAddress, link_address

parse = link_address(SerialAddress, TcpAddress)
BY_PATH = "/dev/serial/by-path/pci-0000:00:14.0-usb-0:2:1.0-port0"


@pytest.mark.parametrize(
    ("text", "address"),
    [
        (BY_PATH, SerialAddress(BY_PATH)),
        ("TCP://Server-1:4001/", TcpAddress("server-1", 4001)),
        ("tcp://[::1]:4001", TcpAddress("::1", 4001)),
    ],
)
def test_addresses(text, address):
    assert parse(text) == address


@pytest.mark.parametrize(
    "text", ["", "192.0.2.1:4001", "tcp://host", "tcp://host:0", "tcp://host:65536", "udp://a:1"]
)
def test_the_error_names_the_forms(text):
    with pytest.raises(ValueError, match="like /dev/ttyUSB0 or tcp://host:port"):
        parse(text)


def test_two_names_of_one_port_are_one_claim(tmp_path):
    (tmp_path / "alias").symlink_to(tmp_path / "port")
    assert parse("alias").anchored(tmp_path).claim == parse(str(tmp_path / "port")).claim
    assert parse("/dev/ttyS0").anchored(Path("/etc")) == SerialAddress("/dev/ttyS0")
    assert parse("tcp://localhost:1").claim == parse("tcp://127.0.0.1:1").claim


@given(st.sampled_from(["", "tcp://", "udp://["]), st.text("ab1:./[]\n é"))
def test_what_parses_parses_again_from_its_text(start, rest):
    any_link = link_address(SerialAddress, TcpAddress, UdpAddress)
    try:
        address = any_link(start + rest)
    except ValueError:
        return
    assert any_link(str(address)) == address
