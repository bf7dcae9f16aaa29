"""The manual's exchanges and the protocol's edges, against one real twistd."""

import socket
import time

import pytest

from tests.support.daemon import Client, Daemon, chipserver
from tests.support.loop import wait_until

CONFIGURATION = """
[station inline]
listen = 127.0.0.1:0
    [[reader 1]]
    chip_id = 01
    [[reader 2]]
    [[reader 3]]
    fault = no_chip
    [[reader 4]]
    fault = corrupting
    [[reader 5]]
    fault = locked
    [[reader 6]]
    fault = removed
    [[reader 7]]
    memory_size = 4
    [[reader 8]]
    delay = 0.5
    [[reader 9]]
    delay = 3

[station files]
listen = 127.0.0.1:0
results = file
    [[reader 1]]

[station both]
listen = tcp:0:interface=127.0.0.1
allow = 127.0.0.1, 192.0.2.0/24
results = both
result_dir = both
result_file = {station}-{reader}.ini
job = AB1234
    [[reader 1]]

[station small]
listen = 127.0.0.1:0
max_connections = 3
    [[reader 1]]

[profile all]
    [[block data]]
    value = {data}
    [[number]]
    length = 8
    format = text
"""
FILES = {
    "hostdata/A1234567.bin": b"XA00001\0",
    "hostdata/A8.hex": "58 41 30 30\r\n0x30:0x30:0x30:0x31\r\n",
    "hostdata/colon.bin": b"12:45678",
    "hostdata/AB1234/XA00001.bin": b"in job A",
    "hostdata/two words/sub/XA00001.bin": b"in job B",
    "secret.bin": b"outside!",
}
GOOD = b"_READY:ErrorCode=0\rErrorMessage=no error\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Daemon(tmp_path_factory.mktemp("exchanges"), CONFIGURATION, FILES).start()
    yield server
    assert server.stop() == 0
    assert "internal error" not in server.log
    assert "in job" not in server.log


@pytest.fixture(params=["whole", "byte by byte"])
def exchange(request, server):
    def exchange(station, line):
        with server.connect(station) as client:
            for piece in [line] if request.param == "whole" else [bytes([b]) for b in line]:
                client.send(piece)
                time.sleep(0.001)
            return client.line() + client.line()

    return exchange


def test_the_manuals_inline_exchanges(exchange):
    assert exchange("inline", b"INIT C:\\Jobs\\my job.ini\n") == b"INIT\nINIT" + GOOD
    assert exchange("inline", b"WRITEANDVERIFY 1 A1234567\n") == (
        b"WRITEANDVERIFY 1\nWRITEANDVERIFY 1_READY:ErrorCode=0\rErrorMessage=no error\n"
    )
    assert exchange("inline", b"READNUMBER 1\n") == (
        b"READNUMBER 1\nREADNUMBER 1_READY:ErrorCode=0\rReadNumber=XA00001\r\n"
    )
    assert exchange("inline", b"WRITEANDVERIFY 2 XA00001 12345678 AB1234\n") == (
        b"WRITEANDVERIFY 2\nWRITEANDVERIFY 2" + GOOD
    )
    assert exchange("inline", b"READNUMBER 3\n") == (
        b"READNUMBER 3\nREADNUMBER 3_READY:ErrorCode=-1\rErrorMessage=no chip on reader 3\n"
    )


def test_the_manuals_result_files(server, exchange):
    results = server.folder / "results"
    assert exchange("files", b"INIT\n") == b"INIT\nINIT_READY\n"
    assert (results / "INIT_0.ini").read_bytes() == (
        b'[INIT]\r\nErrorCode=0\r\nErrorString="no error"\r\n'
    )
    assert exchange("files", b"WRITEANDVERIFY 1 A8\n") == (
        b"WRITEANDVERIFY 1\nWRITEANDVERIFY 1_READY\n"
    )
    assert (results / "WRITEANDVERIFY_1.ini").read_bytes() == (
        b'[WRITEANDVERIFY 1]\r\nErrorCode=0\r\nErrorString="no error"\r\n'
    )
    assert exchange("files", b"READNUMBER 1\n") == b"READNUMBER 1\nREADNUMBER 1_READY\n"
    assert (results / "READNUMBER_1.ini").read_bytes() == (
        b'[READNUMBER 1]\r\nErrorCode=0\r\nErrorString="no error"\r\nReadNumber="XA000001"\r\n'
    )
    assert len(list(results.iterdir())) == 3


def test_the_general_connection_then_one_for_each_reader(server):
    with server.connect() as general, server.connect() as one, server.connect() as two:
        assert general.ask("INIT").code == 0
        assert two.ask("WRITEANDVERIFY 2 A8").code == 0
        assert one.ask("READNUMBER 2").number == "XA000001"  # the index picks the reader


def test_both_kinds_of_result(server):
    assert server.ask("WRITEANDVERIFY 01 nothing", "both").ready.startswith(
        b"WRITEANDVERIFY 01_READY:ErrorCode=-3\r"
    )
    text = (server.folder / "both/both-1.ini").read_bytes()
    assert text.startswith(b"[WRITEANDVERIFY 01]\r\nErrorCode=-3\r\n")


def test_a_bad_command_goes_to_the_file_only_if_it_has_a_reader(server):
    assert server.ask("WRITEANDVERIFY 7 P", "files").code == -5
    assert server.ask("ERASE 1", "files").code == -5
    assert server.ask("WRITEANDVERIFY 1", "files").ready == b"WRITEANDVERIFY 1_READY\n"
    assert b"ErrorCode=-5" in (server.folder / "results/WRITEANDVERIFY_1.ini").read_bytes()


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("WRITEANDVERIFY 3 A8", -1),
        ("WRITEANDVERIFY 4 A8", 1),
        ("WRITEANDVERIFY 5 A8", 2),
        ("WRITEANDVERIFY 6 A8", -8),
        ("WRITEANDVERIFY 7 A8", -4),
        ("WRITEANDVERIFY 2 missing", -3),
        ("WRITEANDVERIFY 2 A8 1 nojob", -3),
        ("WRITEANDVERIFY 2 ../secret", -3),
        ("WRITEANDVERIFY 2 secret 1 ..", -3),
        ("WRITEANDVERIFY 2 secret 1 AB1234\\..\\..", -3),
        ("WRITEANDVERIFY 0 A8", -5),
        ("WRITEANDVERIFY 99 A8", -5),
        ("READNUMBER", -5),
        ("HELLO", -5),
    ],
)
def test_codes(server, line, code):
    assert server.ask(line).code == code


@pytest.mark.parametrize(
    ("arguments", "held"),
    [
        ("XA00001 ab1234", "in job A"),
        ("xa00001 7 two words\\sub", "in job B"),
        ("A8 12345678", "XA000001"),
    ],
)
def test_optional_arguments_pick_the_job(server, arguments, held):
    assert server.ask(f"WRITEANDVERIFY 2 {arguments}").code == 0
    assert server.ask("READNUMBER 2 AB1234").number == held


def test_a_lone_argument_that_may_be_a_mistyped_job_is_refused(server):
    answer = server.ask("WRITEANDVERIFY 1 XA00001 AB1243", "both")
    assert answer.code == -5
    assert "single_argument" in answer.message


def test_a_number_with_a_colon_is_never_altered(server):
    assert server.ask("WRITEANDVERIFY 2 colon").code == 0
    answer = server.ask("READNUMBER 2")
    assert (answer.code, answer.number) == (-4, None)


def test_joined_and_untidy_lines_are_served_in_order_even_after_a_half_close(server):
    with server.connect() as client:
        client.send(b"\r\n  writeandverify   8  A8 \r\n\nnonsense\nReadNumber 8\n")
        client.socket.shutdown(socket.SHUT_WR)
        assert [client.answer().code for _ in range(3)] == [0, -5, 0]
        assert client.line() == b""


def test_a_long_pipeline_is_answered_in_full(server):
    with server.connect() as client:
        client.send(b"READNUMBER 3\n" * 3000)
        assert {client.answer().code for _ in range(3000)} == {-1}


@pytest.mark.parametrize(
    "opening",
    [
        b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\n",
        b"\x16\x03\x01\x02\x00\n",
        b"x" * 4097 + b"\n",
        b"POST /" + b"x" * 9000 + b" HTTP/1.1\r\n\r\n",
    ],
    ids=["http", "tls", "long", "long http"],
)
def test_another_protocol_is_cut_off_before_its_body(server, opening):
    with server.connect() as client:
        client.send(opening + b"WRITEANDVERIFY 1 smuggled\n")
        assert client.line() == b""
    assert server.ask("INIT").code == 0
    assert not server.journal("--product", "smuggled")


def test_a_slow_reader_delays_no_other_and_outlives_its_client(server):
    with server.connect() as slow:
        slow.send("WRITEANDVERIFY 9 A8")
        assert slow.line() == b"WRITEANDVERIFY 9\n"
    assert server.ask("WRITEANDVERIFY 2 A8").code == 0
    assert server.ask("READNUMBER 9").code == -11
    assert wait_until(lambda: server.ask("READNUMBER 9").number) == "XA000001"
    wait_until(lambda: "reader=9 job=- product=A8 code=0 duration=3." in server.log)


def test_allow_is_enforced(server):
    with Client(server.ports["both"], source="127.0.0.2") as stranger:
        assert stranger.line() == b""
    wait_until(lambda: "refused 127.0.0.2" in server.log)


def test_the_cap_drops_silent_connections_and_keeps_those_at_work(server):
    working = [server.connect("small") for _ in range(2)]
    assert [client.ask("INIT").code for client in working] == [0, 0]
    with server.connect("small") as silent, server.connect("small") as newcomer:
        assert newcomer.ask("INIT").code == 0
        assert silent.line() == b""
        with server.connect("small") as one_too_many:
            assert one_too_many.line() == b""
    for client in working:
        assert client.ask("INIT").code == 0
        client.close()


def test_send_prints_the_answer_and_exits_by_the_code(server):
    good = chipserver("send", f"127.0.0.1:{server.port}", "INIT")
    assert good.stdout == "INIT\nINIT_READY:ErrorCode=0\\rErrorMessage=no error\n"
    assert good.returncode == 0
    assert chipserver("send", f"localhost:{server.port}", "READNUMBER", "3").returncode == 1
    assert chipserver("send", "nowhere", "INIT").returncode == 2
