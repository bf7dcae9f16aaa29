"""What the status page costs encoding: python -m tests.benchmarks.status_cost"""

import contextlib
import multiprocessing
import os
import socket
import statistics
import tempfile
import threading
import time
import timeit
from pathlib import Path

from twisted.internet.task import Clock

from chipserver.encoding.station import Served
from chipserver.service import ChipService
from chipserver.settings.load import load_configuration
from chipserver.status.activity import Activity
from tests.support.daemon import Daemon
from tests.support.journals import fill_journal
from tests.support.status import Site

SECONDS, ROUNDS, READERS, ATTEMPTS = 2, 5, 64, 100_000
STATION = "[station line1]\nlisten = 127.0.0.1:0\njob = FILL\nduplicates = allow\n" + "".join(
    f"[[reader {n + 1}]]\nbackend = simulated\n" for n in range(READERS)
)
PATHS = ("/status.json", "/metrics", "/healthz", "/search.json?q=F0000001")
# How many viewers, what they ask for in turn, and their pause. With no path they only connect.
LOADS = {
    "no viewer": (0, (), 0),
    "5 open pages": (5, PATHS[:1], 1),
    "200 idle connections": (200, (), 0),
    "32 clients flooding every route": (32, PATHS, 0),
}


def view(port, paths, pause):
    while True:
        with contextlib.suppress(OSError):
            if not paths:
                with socket.create_connection(("127.0.0.1", port)) as idle:
                    time.sleep(60)
                    idle.recv(1)
            for path in paths:
                Site(port).fetch(path)
                time.sleep(pause)


def crowd(port, count, paths, pause):
    for _ in range(count):
        threading.Thread(target=view, args=(port, paths, pause)).start()


def latencies(daemon):
    found, end = [], time.monotonic() + SECONDS
    with daemon.connect() as machine:
        while (began := time.monotonic()) < end:
            assert machine.ask(f"WRITEANDVERIFY 1 P{len(found) % 5000}").code == 0
            found.append(time.monotonic() - began)
    return found


def core_share(daemon):
    """How much of one core the daemon takes while it encodes nothing."""

    def used():
        fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before = used()
    time.sleep(SECONDS)
    return (used() - before) / SECONDS


def observer_seconds(config):
    [station] = ChipService(Clock(), load_configuration(config))._stations
    observe = Activity(Clock(), station).observe
    served = Served("line1", 1, "WRITEANDVERIFY", "FILL", "P1", 0, "no error", 0.02, None)
    return min(timeit.repeat(lambda: observe(served), number=10_000)) / 10_000


def main(folder):
    fill_journal(folder / "state/journal.sqlite3", ATTEMPTS)
    records = "product,data\n" + "".join(f"P{n},AB\n" for n in range(5000))
    text = f"[server]\nstatus = 127.0.0.1:0\n{STATION}"
    daemon = Daemon(folder, text, {"hostdata/FILL/all.csv": records}).start()
    found = {name: [] for name in LOADS}
    shares = {name: [] for name in LOADS}
    try:
        latencies(daemon)
        for _ in range(ROUNDS):
            for name, load in LOADS.items():
                viewers = multiprocessing.Process(target=crowd, args=(Site.of(daemon).port, *load))
                viewers.start()
                time.sleep(0.3)
                shares[name].append(core_share(daemon))
                found[name] += latencies(daemon)
                viewers.kill()
                viewers.join()
                Site.of(daemon).fetch("/healthz")  # answered once the queue has emptied
    finally:
        daemon.stop()
    for name, times in found.items():
        cuts = statistics.quantiles(times, n=100)
        print(
            f"{name:32} {len(times) / len(found['no viewer']):5.2f} x throughput, "
            f"median {1000 * cuts[49]:.2f} ms, 99% {1000 * cuts[98]:.2f} ms; "
            f"alone {statistics.mean(shares[name]):.1%} of a core"
        )
    print(f"counting one command: {1e6 * observer_seconds(daemon.config):.1f} microseconds")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
