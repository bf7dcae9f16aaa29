"""config/passport through twistd, pyscard and the real pcscd."""

import math

import pytest

from readers.pcsc.simulator.file_card import SAMPLE_KEY, FileCard
from readers.pcsc.simulator.slot import Fault
from tests.support.daemon import Daemon
from tests.support.loop import wait_until
from tests.support.pcsc import CONFIG, Bench, example

RECORDS = CONFIG / "passport/hostdata/PASSPORTS"
FILES = {0x011E: "COM", 0x0101: "DG1", 0x0102: "DG2", 0x011D: "SOD"}
PASSPORT = "WRITEANDVERIFY 1 XA0000001"
UPDATE, UPDATE_ODD, ACTIVATE = b"\0\xd6", b"\0\xd7", b"\0\x44"


def record(product):
    return {key: (RECORDS / product / f"{name}.bin").read_bytes() for key, name in FILES.items()}


@pytest.fixture(scope="module")
def bench(loop):
    with Bench(loop, "Virtual PCD", "Other") as bench:
        yield bench


@pytest.fixture(scope="module")
def line(bench, tmp_path_factory):
    setup = example("passport", ("backend = pcsc", "backend = pcsc\ntrace = yes"))
    daemon = Daemon(tmp_path_factory.mktemp("passport"), *setup, env=bench.env)
    try:
        yield daemon.start()
    finally:
        daemon.stop()
    assert "Traceback" not in daemon.log, daemon.log


def test_a_record_with_a_large_photo_is_written_locked_and_read_again(bench, line):
    card = bench.place(FileCard())
    assert line.ask(PASSPORT).code == 0
    assert card.files == record("XA0000001")
    assert len(card.files[0x0102]) == 40 * 1024
    assert card.locked
    assert line.ask("READNUMBER 1").number == "XA0000001"
    writes = card.writes
    assert line.ask(PASSPORT).code == 0
    assert (card.writes, card.activations) == (writes, 1)


def test_a_card_pulled_before_the_point_of_no_return_is_reworked(bench, line):
    card = bench.place(FileCard(), Fault("tear", UPDATE_ODD, skip=3))
    assert line.ask(PASSPORT).code == -8
    assert card.writes and not card.activations
    bench.place(card)
    assert line.ask("WRITEANDVERIFY 1 XA0000002").code == 0
    assert card.files == record("XA0000002")


@pytest.mark.parametrize(("kind", "activations"), [("pull", 0), ("tear", 1)])
def test_a_card_pulled_after_it_is_rejected(bench, line, kind, activations):
    card = bench.place(FileCard(), Fault(kind, ACTIVATE))
    answer = line.ask(PASSPORT)
    assert answer.code == 3
    assert "lock.apdu line 4" in answer.message
    assert card.activations == activations


def test_a_wrong_key_costs_one_try_until_init(bench, line):
    first = bench.place(FileCard(key=b"another"))
    answer = line.ask(PASSPORT)
    assert answer.code == -10
    assert "prepare.apdu line 5 failed with 63C2 verification failed, 2 tries" in answer.message
    second = bench.place(FileCard())
    assert line.ask(PASSPORT).code == -10
    assert (first.key_checks, second.key_checks) == (1, 0)
    assert line.ask("INIT").code == 0
    assert line.ask(PASSPORT).code == 0


@pytest.mark.parametrize(("flaw", "code"), [("lying", 1), ("locked", 2)])
def test_a_bad_card_is_rejected_and_never_activated(bench, line, flaw, code):
    card = bench.place(FileCard())
    setattr(card, flaw, True)
    assert line.ask(PASSPORT).code == code
    assert not card.activations


def test_the_trace_has_headers_and_no_data(bench, line):
    bench.place(FileCard())
    assert line.ask(PASSPORT).code == 0
    assert "passports.1 APDU 00 20 00 01 -> 9000 success" in line.log
    assert "00 E4 02 00 -> 6A82 file or application not found" in line.log
    log = line.log.replace(" ", "").upper()
    for secret in (SAMPLE_KEY, b"SPECIMEN"):
        assert secret.decode() not in log
        assert secret.hex().upper() not in log


def test_pcscd_restarts_and_lists_the_readers_in_another_order(bench, line):
    bench.place(FileCard())
    bystander = bench.place(FileCard(), name="Other")
    bench.pcscd.stop()
    answer = line.ask(PASSPORT)
    assert answer.code == -2
    assert "pcscd is not running" in answer.message
    bench.pcscd.start("Other")
    assert "no PC/SC reader is named Virtual PCD" in line.ask("INIT").message
    bench.pcscd.stop()
    bench.pcscd.start("Other", "Virtual PCD")
    card = bench.place(FileCard())
    assert line.ask(PASSPORT).code == 0
    assert card.locked
    assert not bystander.key_checks


def test_pcscd_dies_in_the_middle_of_a_write(bench, line):
    card = bench.place(FileCard(), Fault("late", UPDATE, skip=5, delay=math.inf))
    with line.connect() as client:
        client.send(PASSPORT)
        wait_until(lambda: not bench.slot.faults)
        bench.pcscd.stop()
        assert client.answer().code == -8
    bench.pcscd.start()
    bench.place(card)
    assert line.ask(PASSPORT).code == 0
    assert card.files == record("XA0000001")
