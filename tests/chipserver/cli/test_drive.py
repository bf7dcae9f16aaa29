import signal
import socket
import subprocess

import pytest
from click.testing import CliRunner

from chipserver.cli import main
from chipserver.cli.drive import MEANINGS
from chipserver.encoding.outcomes import Code
from tests.support.daemon import BIN, write_files
from tests.support.loop import wait_until

READERS = "[[reader 1]]\ndelay = 0.02\n[[reader 2]]\ndelay = 0.02\n"
PROFILES = """
[profile numbered]
jobs = N*
[[block b]]
value = {read_number}{data}
format = hex
[profile rest]
[[block b]]
value = {data}
format = hex
"""


def table(count, more=""):
    return "product,data\n" + "".join(f"P{n},AB{n:04}\n" for n in range(count)) + more


def pinned(running):
    """The daemon's configuration, with the ports that it was given."""
    text = running.config.read_text()
    for port in running.ports.values():
        text = text.replace("127.0.0.1:0", f"127.0.0.1:{port}", 1)
    write_files(running.folder, {"pinned.ini": text})
    return running.folder / "pinned.ini"


def drive(config, *arguments):
    return CliRunner().invoke(
        main, ["drive", "-c", str(config), *arguments], catch_exceptions=False
    )


def rows(output):
    """The summary as {code: products}."""
    lines = output.partition("meaning\n")[2].splitlines()
    return {line.split()[0]: int(line.split()[1]) for line in lines}


def test_a_job_runs_on_all_readers_and_ends_with_a_summary(daemon):
    files = {
        "hostdata/J1/t.csv": table(20, "BAD,XYZ\nA B,00\n,01\n"),
        "hostdata/J2/t.csv": table(3),
    }
    running = daemon(f"[station a]\nlisten = 127.0.0.1:0\njob = J2\n{READERS}", files)
    result = drive(pinned(running), "--job", "J1")
    assert result.exit_code == 1
    assert rows(result.stdout) == {"0": 20, "-4": 1, "-": 2}
    assert "product BAD, reader " in result.stdout
    assert "product A B: System Control cannot send" in result.stdout
    written = [row for row in running.journal() if row["code"] == 0]
    assert sorted(row["product"] for row in written) == sorted(f"P{n}" for n in range(20))
    assert {(row["job"], row["reader"]) for row in written} == {("J1", 1), ("J1", 2)}
    result = drive(pinned(running), "--job", "J2")
    assert (result.exit_code, rows(result.stdout), result.stderr) == (0, {"0": 3}, "")


def test_the_commands_suit_each_kind_of_station(daemon):
    stations = {
        "file": ("results = file", "N1"),
        "job": ("single_argument = job", "J1"),
        "number": ("single_argument = read_number\njob = J1", "J2"),
        "own": ("single_argument = read_number\njob = J3", "J3"),
        "spaces": ("", "J 4"),
        "root": ("host_data = flat", ""),
        "checked": ("check_read_number = yes\nduplicates = refuse", "J5"),
    }
    config = "".join(
        f"[station {name}]\nlisten = 127.0.0.1:0\n{keys}\n{READERS}"
        for name, (keys, _) in stations.items()
    )
    files = {f"hostdata/{job}/t.csv": table(4) for _, job in stations.values() if job}
    running = daemon(config + PROFILES, {**files, "flat/t.csv": table(4), "results/keep": ""})
    assert "choose with --station" in drive(pinned(running), "--job", "J1").stderr
    for name, (_, job) in stations.items():
        result = drive(pinned(running), "--station", name, "--job", job or ".")
        assert (result.exit_code, rows(result.stdout)) == (0, {"0": 4}), result.output
    written = {
        (row["station"], row["job"], row["chip"]) for row in running.journal() if row["chip"]
    }
    assert {row[:2] for row in written} == {(name, job) for name, (_, job) in stations.items()}
    assert len(written) == 4 * len(stations)


def test_init_files_and_failing_chips(daemon):
    running = daemon(
        "[station a]\nlisten = 127.0.0.1:0\ninit_dir = init\nresults = file\n"
        "[[reader 1]]\nfault = locked\nfault_every = 2",
        {
            "hostdata/J1/t.csv": table(4).replace("data", "other"),
            "init/j.ini": "[profile p]\n[[block b]]\nvalue = {other}\nformat = text",
            "results/keep": "",
        },
    )
    config = pinned(running)
    assert rows(drive(config, "--job", "J1").stdout) == {"-4": 4}
    assert rows(drive(config, "--job", "J1", "--init", "j.ini").stdout) == {"0": 2, "2": 2}
    assert "-4" not in rows(drive(config, "--job", "J1").stdout)


@pytest.mark.parametrize("ending", ["interrupt", "daemon killed"])
def test_a_run_that_is_cut_short_accounts_for_every_product(daemon, ending):
    running = daemon(
        f"[station a]\nlisten = 127.0.0.1:0\n{READERS}", {"hostdata/J1/t.csv": table(9999)}
    )
    command = [BIN / "chipserver", "drive", "-c", pinned(running), "--job", "J1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        wait_until(lambda: " P5" in running.log or "=P5" in running.log, 60)
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            running.kill()
        output = process.communicate(timeout=60)[0]
    assert process.returncode == 1
    assert "not sent" in output
    assert ("no answer" in output) == (ending == "daemon killed")
    counts = [line.split()[1] for line in output.partition("meaning\n")[2].splitlines()]
    assert sum(int(count.replace(",", "")) for count in counts) == 9999


def test_hardware_needs_live_and_a_device_that_is_down_stops_the_run(daemon):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        running = daemon(
            "[station a]\nlisten = 127.0.0.1:0\n[[reader 1]]\nafter = glue\n"
            f"[device glue]\nbackend = fastech\nlink = tcp://127.0.0.1:{closed.getsockname()[1]}",
            {"hostdata/J1/t.csv": table(1)},
        )
        refused = drive(pinned(running), "--job", "J1")
        live = drive(pinned(running), "--job", "J1", "--live")
    assert (refused.exit_code, "give --live" in refused.stderr) == (2, True)
    assert (live.exit_code, "INIT failed with -2" in live.stderr) == (1, True)
    assert running.journal() == []


def test_no_daemon(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        config = f"[station a]\nlisten = {closed.getsockname()[1]}\n{READERS}"
        write_files(tmp_path, {"c.ini": config, "hostdata/J1/t.csv": table(1)})
        result = drive(tmp_path / "c.ini", "--job", "J1")
    assert (result.exit_code, "is chipserver serve running?" in result.stderr) == (1, True)


def test_every_code_has_a_meaning():
    assert set(MEANINGS) == {None, *Code}
