"""Every frame type against bytes worked out from the manual, without the codec."""

import dataclasses

import pytest
from twisted.internet.protocol import Protocol
from twisted.internet.testing import StringTransport

from readers.errors import BadAnswer, DeviceFault, NotSupported, WriteRefused
from readers.fastech.records import Channel, Errors, Inputs, Mode, Parameters, State
from readers.fastech.simulator.wire import BoardProtocol

PARAMETERS = Parameters(Mode.REMAINING_CHECK | Mode.SUCK_BACK, 0x0201, *range(2, 19))
# The bytes add up to 0x50 + 3 + (2 + ... + 18) = 0xFD.
FIELDS = (
    "50 01020000 02000000 03000000 04000000 05000000 0600 0700 0800 0900 0A00 0B00"
    "0C00 0D00 0E00 0F00 1000 1100 1200"
)
RECORD = FIELDS + "00" * 17
NUMBERED = "0300" + FIELDS + "00" * 15
STATE = State(0, Errors.VACUUM | Errors.PRESSURE_LOW, -2, 80, 0x0102)

# The client's method, its arguments, the request, the answer and the result.
CASES = [
    ("version", (), "03 00 FC", "06 00 563100 72", "V1"),
    ("channel", (3,), "05 01 0300 F6", f"43 01 {RECORD} BE", Channel(3, PARAMETERS)),
    ("save_channel", (Channel(3, PARAMETERS),), f"43 02 {NUMBERED} BA", "03 02 FA", None),
    ("parameters", (), "03 03 F9", f"43 03 {NUMBERED} B9", Channel(3, PARAMETERS)),
    ("set_parameters", (PARAMETERS,), f"43 04 {RECORD} BB", "03 04 F8", None),
    ("set_zero", (), "03 05 F7", "03 05 F7", None),
    ("start_vacuum", (), "03 06 F6", "03 06 F6", None),
    ("stop_vacuum", (), "03 07 F5", "03 07 F5", None),
    ("sample", (), "03 08 F4", "03 08 F4", None),
    ("start_dispensing", (), "03 09 F3", "03 09 F3", None),
    ("stop_dispensing", (), "03 0A F2", "03 0A F2", None),
    ("reset_counter", (), "03 0B F1", "03 0B F1", None),
    ("state", (), "03 0C F0", "0F 0C 00 11 FEFFFFFF 5000 02010000 85", STATE),
    ("test", (), "03 0D EF", "03 0D EF", None),
    ("system_parameters", (), "03 0E EE", f"83 0E {'01' * 128} EE", b"\1" * 128),
    ("set_system_parameters", (b"\1" * 128,), f"83 0F {'01' * 128} ED", "03 0F ED", None),
    ("erase", (), "03 10 EC", "", False),
    ("write_flash", (0x30000, b"\x34\x12"), "0A 11 00000300 01 3412 9A", "04 11 00 EA", None),
    ("read_memory", (0x30000, 1), "08 12 00000300 01 E1", "0A 12 00000300 01 3412 99", b"\x34\x12"),
    ("reboot", (), "03 13 E9", "", None),
    ("test_io", (0x0102, 5, 10), "07 14 0201 05 0A D2", "06 14 0201 05 DD", Inputs(0x0102, 5)),
    ("reset_errors", (Errors.FLUID | Errors.CHCS,), "04 15 44 A2", "03 15 E7", None),
]
ON_5001 = ("reboot", "test_io")
each_frame = pytest.mark.parametrize(
    ("method", "arguments", "asked", "answer", "result"), CASES, ids=[case[0] for case in CASES]
)


def exchange(bench, method, arguments, answer, service=False, **keys):
    """Call the client against a board that always gives this answer; return result and port."""
    ports = []

    class Canned(Protocol):
        def __init__(self, port):
            self.port = port

        def dataReceived(self, data):
            ports.append(self.port)
            self.transport.write(bytes.fromhex(answer))

    async def call():
        if not service:
            return await getattr(device.client(), method)(*arguments)
        async with device.service_client() as client:
            return await getattr(client, method)(*arguments)

    bench.serve = Canned
    device = bench.reader(**keys)
    return bench.run(call()), ports


def test_all_22_types_are_covered():
    assert [bytes.fromhex(case[2])[1] for case in CASES] == list(range(0x16))


@each_frame
def test_the_client(bench, method, arguments, asked, answer, result):
    port = 5001 if method in ON_5001 else 5000
    assert exchange(bench, method, arguments, answer, port == 5001) == (result, [port])
    assert bench.sent == [bytes.fromhex(asked)]


@each_frame
def test_the_simulator(bench, method, arguments, asked, answer, result):
    board = bench.board
    board.version, board.system, board.current_channel = "V1", b"\1" * 128, 3
    board.channels[3] = board.parameters = bytes.fromhex(RECORD)
    board.errors, board.pressure, board.counter = STATE.errors, STATE.pressure, STATE.counter
    board.flash[0x30000:0x30002] = b"\x34\x12"
    protocol, transport = BoardProtocol(bench.simulator, method in ON_5001), StringTransport()
    protocol.makeConnection(transport)
    for byte in bytes.fromhex(asked):
        protocol.dataReceived(bytes([byte]))
    assert transport.value() == bytes.fromhex(answer)
    assert transport.disconnecting == (not answer)


def test_big_endian_with_wide_coefficients(bench):
    parameters = dataclasses.replace(PARAMETERS, aaa=-1)
    keys = {"byte_order": "big", "coefficient_size": 4}
    exchange(bench, "save_channel", [Channel(3, parameters)], "03 02 FA", **keys)
    assert bench.sent == [
        bytes.fromhex(
            "43 02 0003 50 00000201 00000002 00000003 00000004 00000005 0006 0007 0008"
            "FFFFFFFF 0000000A 0000000B 000C 000D 000E 000F 0010 0011 0012 000000000000000000 C7"
        )
    ]


def test_words_stay_low_byte_first_on_a_big_endian_board(bench):
    exchange(bench, "write_flash", [0x30000, b"\x34\x12"], "04 11 00 EA", byte_order="big")
    assert bench.sent == [bytes.fromhex("0A 11 00030000 01 3412 9A")]


@pytest.mark.parametrize(
    ("method", "arguments", "answer", "result"),
    [("erase", (), "04 10 00 EB", True), ("reset_errors", (Errors(1),), "04 15 00 E6", None)],
)
def test_the_other_answers_that_the_manual_allows(bench, method, arguments, answer, result):
    assert exchange(bench, method, arguments, answer)[0] is result


@pytest.mark.parametrize(
    ("method", "arguments", "answer", "error"),
    [
        ("erase", (), "04 10 01 EA", DeviceFault),
        ("write_flash", (0, b"ab"), "04 11 01 E9", WriteRefused),
        ("write_flash", (0, b"ab"), "04 11 02 E8", BadAnswer),
        ("write_flash", (0, b"ab"), "03 11 EB", BadAnswer),
    ],
)
def test_refusals(bench, method, arguments, answer, error):
    with pytest.raises(error):
        exchange(bench, method, arguments, answer)
    assert len(bench.sent) == 1


@pytest.mark.parametrize(("method", "service"), [("reboot", False), ("state", True)])
def test_nothing_goes_to_the_wrong_port(bench, method, service):
    with pytest.raises(NotSupported):
        exchange(bench, method, (), "", service)
    assert not bench.sent
