"""`chipserver device`, `chipserver simulate` and the example."""

import contextlib
import shlex
import subprocess

import click
import pytest

from readers.errors import DeviceFault, NoChip
from readers.scanndy import backend
from readers.scanndy.simulator import Firmware, Tag
from tests.support.daemon import BIN, ROOT, chipserver
from tests.support.loop import Running
from tests.support.scanndy import Bench

EXAMPLE = ROOT / "config" / "scanndy"


@pytest.fixture
def bench():
    return Bench(Firmware(Tag(b"\xe2\x01"), barcode=b"XA1\x1b[2J", cache=b"one\r\ntwo"))


def operation(bench, line):
    return backend.operations.main(shlex.split(line), obj=bench.reader, standalone_mode=False)


@pytest.mark.parametrize(
    ("line", "payload", "printed"),
    [
        ("getversion", "getversion:", "SComP simulator 1"),
        ("beep 440 100", "beep:440,100", None),
        ("beep 440 100 --no-wait", "beep:440,100,1", None),
        ("vibrate 50", "vibrate:50", None),
        ("leds green,blue on", "leds:5,on", None),
        ("leds 2 timer 100 200", "leds:2,timer,100,200", None),
        (r"print 'a b\n'", r"print:a b\n", None),
        ("setcrsr 1 2", "setcrsr:1,2", None),
        ("clrscr", "clrscr:all", None),
        ("barscan 500", "barscan:500", r"XA1\x1b[2J"),
        ("rfidscan tid", "rfidscan:tid", "E201"),
        ("rfidscan usr 0x10 2", "rfidscan:usr,16,2", "0000"),
        ("rfidwrite usr 4 ab:cd", "rfidwrite:usr,4,ABCD", None),
        (
            "rfidwrite usr 4 AB --max-tries 3 --max-tries-per-block 2 --reader 1",
            "rfidwrite:usr,4,AB,3,2,1",
            None,
        ),
        ("rfidwrite epc 3000", "rfidwrite:epc,3000", None),
        ("rfidwrite epc 3000 --address 2", "rfidwrite:epc,2,3000", None),
        ("getcache", "getcache:", "one\ntwo"),
        ("property get general:serial", "property:get,general:serial", "SIM00001"),
    ],
)
def test_every_command_of_the_manual(bench, line, payload, printed):
    assert bench.run(operation(bench, line)) == printed
    assert bench.requests == [payload]


@pytest.mark.parametrize(
    "line",
    ["leds red on", "leds 1 timer", "rfidscan usr", "rfidwrite usr 0 ABC", "print é", "beep x 1"],
)
def test_wrong_usage_sends_nothing(bench, line):
    with pytest.raises(click.UsageError):
        bench.run(operation(bench, line))
    assert bench.requests == []


def test_failures_are_explained(bench):
    bench.firmware.tag = None
    with pytest.raises(NoChip):
        bench.run(operation(bench, "rfidscan tid"))
    with pytest.raises(DeviceFault, match=r"error 2 \(write failed\)"):
        bench.run(operation(bench, "rfidwrite usr 0 AB"))


@pytest.mark.parametrize("line", ["listen 1", "listen --count 2"])
def test_listening(bench, capsys, line):
    listening = Running(operation(bench, line))
    bench.simulator.announce(b"keydata:5")
    bench.simulator.announce(b"rfiddata:E201")
    bench.wait(2)
    assert listening.result() is None
    assert capsys.readouterr().out == "keydata 5\nrfiddata E201\n"
    assert list(bench.simulator.acknowledgements) == [b"ok", b"ok"]


@contextlib.contextmanager
def simulate(*options):
    command = [BIN / "chipserver", "simulate", "scanndy", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


def example(link):
    text = (EXAMPLE / "chipserver.ini").read_text()
    return text.replace("tcp://127.0.0.1:7101", f"{link}\nreply_timeout = 20").replace(
        ":7000", ":0"
    )


def test_the_example_runs_against_the_simulator(daemon):
    table = "hostdata/TAGS/tags.csv"
    with simulate("--port", "0") as link:
        line = daemon(example(link), {table: (EXAMPLE / table).read_bytes()})
        assert line.ask("WRITEANDVERIFY 1 T0001").code == 0
        assert line.ask("READNUMBER 1").number == "3034257BF7194E4000000001"
        line.stop()
        read = chipserver("device", "-c", line.config, "line1.1", "rfidscan", "usr", 0, 12)
    assert bytes.fromhex(read.stdout) == b"SPECIMEN ONE"


def test_a_simulator_on_a_named_pty_with_a_fault(tmp_path):
    path, config = tmp_path / "tty", tmp_path / "chipserver.ini"
    (tmp_path / "hostdata" / "TAGS").mkdir(parents=True)
    with simulate("--path", path, "--fault", "locked@rfidwrite") as link:
        config.write_text(example(link))
        refused = chipserver("device", "-c", config, "line1.1", "rfidwrite", "usr", 0, "AB")
    assert refused.returncode == 1
    assert "write failed" in refused.stderr
    assert (link, path.is_symlink()) == (str(path), False)
