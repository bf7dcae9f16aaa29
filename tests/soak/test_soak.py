"""A short soak, and sabotaged ones that show that the oracle can fail."""

import os
import re
import signal
import subprocess
import sys

import pytest

from tests.soak.inside import SABOTAGES
from tests.soak.oracle import CHECKS
from tests.support.daemon import ROOT

pytestmark = pytest.mark.timeout(600)


class Run:
    """`make soak` in a process of its own, with the counts from its table of checks."""

    def __init__(self, tmp_path, arguments):
        command = [sys.executable, "-m", "tests.soak", "--folder", tmp_path / "soak"]
        with subprocess.Popen(
            [*command, *arguments.split()],
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                self.output, _ = process.communicate()
            except BaseException:
                os.killpg(process.pid, signal.SIGKILL)
                raise
        self.status = process.returncode
        rows = re.findall(r"^  (\w+) +([\d,]+) +([\d,]+)  ", self.output, re.MULTILINE)
        assert [check for check, _, _ in rows] == list(CHECKS), self.output
        self.applied = {check for check, applied, _ in rows if applied != "0"}
        self.failed = {check for check, _, failed in rows if failed != "0"}

    def require_pcsc(self):
        if found := re.search("PC/SC was left out.*", self.output):
            pytest.skip(found[0])


def test_a_short_soak_has_every_fault_and_no_violation(tmp_path):
    run = Run(tmp_path, "--products 600 --fault-rate 0.3 --kills 2 --grace 20")
    assert (run.status, run.failed) == (0, set()), run.output
    assert "\n600 products" in run.output
    assert re.search("daemon +SIGKILL 2", run.output), run.output
    assert "never fired" not in run.output, run.output
    run.require_pcsc()
    assert run.applied == set(CHECKS), run.output


def test_without_its_comparison_the_daemon_fails_the_soak(tmp_path):
    run = Run(tmp_path, "--products 150 --kills 0 --grace 20 --sabotage comparison")
    assert run.status == 1
    assert re.search(r"good: .* 0 \(no error\) for \w+ chip \w+, with wrong bytes", run.output)


def test_every_other_check_can_fail(tmp_path):
    sabotage = "".join(f" --sabotage {name}" for name in SABOTAGES if name != "comparison")
    run = Run(tmp_path, f"--products 200 --kills 0{sabotage}")
    assert run.status == 1
    assert "came unasked" in run.output or "got Answer(" in run.output, run.output
    assert "got None" in run.output, run.output
    run.require_pcsc()
    assert run.failed >= set(CHECKS) - {"good"}, run.output
