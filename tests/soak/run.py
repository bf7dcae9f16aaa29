"""One soak from start to end. This thread has the processes, and the reactor's has the lanes."""

import contextlib
import os
import time
from dataclasses import dataclass
from random import Random

import pytest
from twisted.logger import globalLogPublisher

from tests.soak import audit, inside, layout
from tests.soak.floor import Floor
from tests.support.daemon import ROOT, Daemon
from tests.support.pcsc import Bench

# A kill would hide a leak, so the daemon's last life has the rest of the products.
KILLS_END = 0.5
PCSCD_RESTARTS = 3
_SITECUSTOMIZE = "from tests.soak import inside\ninside.install()\n"


@dataclass(frozen=True)
class Plan:
    """`grace` is added to each time limit that the oracle sets, for a busy machine's sake."""

    products: int = 100_000
    seed: int = 1
    fault_rate: float = 0.15
    kills: int = 20
    grace: float = 0.25
    sabotage: tuple[str, ...] = ()


@dataclass(frozen=True)
class Result:
    """`left_out` says why there was no PC/SC. `held` has the daemon's counts, before and after."""

    plan: Plan
    floor: Floor
    seconds: float
    attempts: int
    held: dict[str, tuple[int, int]]
    left_out: str


def soak(loop, folder, plan, on_progress=lambda floor: None):
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        stations, bench, left_out = layout.STATIONS, None, ""
        slots = sum(station.lanes for station in stations if station.backend == "pcsc")
        try:
            bench = stack.enter_context(Bench(loop, *(f"Slot {n}" for n in range(slots))))
        except pytest.skip.Exception as reason:
            stations = [station for station in stations if station.backend != "pcsc"]
            left_out = str(reason)
        floor = loop.call(Floor, loop.reactor, folder, plan, stations, bench)
        stack.callback(loop.call, floor.close)
        globalLogPublisher.addObserver(floor.note_event)
        stack.callback(globalLogPublisher.removeObserver, floor.note_event)
        supervisor = _Supervisor(loop, floor, plan, on_progress)
        stack.callback(supervisor.end)
        held = supervisor.run()
    attempts = audit.check_journal(floor.oracle, supervisor.daemon)
    return Result(plan, floor, time.monotonic() - began, attempts, held, left_out)


class _Supervisor:
    def __init__(self, loop, floor, plan, on_progress):
        self._loop, self._floor, self._plan, self._on_progress = loop, floor, plan, on_progress
        files = {**layout.files(plan.seed, floor.lines), "site/sitecustomize.py": _SITECUSTOMIZE}
        env = {
            "PYTHONPATH": os.pathsep.join([str(floor.folder / "site"), str(ROOT)]),
            inside.VARIABLE: " ".join(plan.sabotage),
            **(floor.bench.env if floor.bench else {}),
        }
        self.daemon = Daemon(floor.folder, layout.configuration(floor.lines), files, env)

    def run(self):
        floor, plan, random = self._floor, self._plan, Random(self._plan.seed)
        self.daemon.start()
        self._loop.call(floor.end_upset)
        self._initialise()
        self._loop.call(floor.start)
        kills = [random.uniform(0, 0.9 * KILLS_END) for _ in range(plan.kills)]
        self._work_until(KILLS_END, kills, self._kill)
        floor.kills_to_come = False
        before = audit.census(self.daemon)
        restarts = min(plan.kills, PCSCD_RESTARTS) if floor.bench else 0
        moments = [random.uniform(KILLS_END, 0.9) for _ in range(restarts)]
        self._work_until(1, moments, self._restart_pcscd)
        devices = sum(len(lane.devices) for lane in floor.lanes)
        held = audit.check_leaks(floor.oracle, self.daemon, before, devices, 3 + plan.grace)
        status = self.daemon.stop()
        floor.oracle.require("log", status == 0, f"SIGTERM ended the daemon with status {status}")
        audit.check_log(floor.oracle, self.daemon.log)
        return held

    def end(self):
        if self.daemon.process is not None:
            self.daemon.kill()

    def _work_until(self, limit, moments, upset):
        """Let the lanes work up to this part of the run, and come to rest there."""
        floor = self._floor
        floor.limit = limit
        for moment in sorted(moments):
            self._wait_for(lambda moment=moment: floor.progress >= moment)
            upset()
            self._loop.call(floor.end_upset)
        self._wait_for(lambda: self._loop.call(lambda: floor.at_rest))
        self._initialise()

    def _initialise(self):
        end = time.monotonic() + 60

        def all_is_well():
            assert time.monotonic() < end, f"INIT keeps failing; see {self._floor.folder}"
            return self._loop.call(self._floor.initialise)

        self._wait_for(all_is_well)

    def _wait_for(self, condition):
        while not condition():
            if self._floor.failures:
                self._floor.failures[0].raiseException()
            assert self.daemon.process.poll() is None, f"the daemon died: {self.daemon.log[-5000:]}"
            self._on_progress(self._floor)
            time.sleep(0.05)

    def _kill(self):
        floor = self._floor
        self._loop.call(floor.begin_upset, self.daemon.process)
        self._loop.call(floor.fire, "daemon", "SIGKILL")
        self.daemon.process.wait()
        self._loop.call(audit.check_log, floor.oracle, self.daemon.log)
        (floor.folder / "daemon.log").rename(floor.folder / f"daemon.{floor.life}.log")
        self.daemon.start()

    def _restart_pcscd(self):
        floor = self._floor
        self._loop.call(floor.begin_upset)
        self._loop.call(floor.fire, "pcscd", "SIGKILL")
        floor.bench.pcscd.stop()
        floor.bench.pcscd.start()
