"""All lanes, in one reactor with their simulators, so the oracle sees a memory as it is."""

import socket
from collections import Counter

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from tests.soak.lane import Lane
from tests.soak.layout import Product
from tests.soak.oracle import Oracle

# How far a station may run ahead of the slowest, as a part of the run.
LEAD = 0.02


class Line:
    """A station's lanes, which share its `quota` of products."""

    def __init__(self, floor, station, quota):
        self.floor, self.station, self.quota = floor, station, quota
        self.taken = 0
        self.port = floor.reserve_port()
        self.lanes = [Lane(self, index + 1) for index in range(station.lanes)]

    @property
    def progress(self):
        return self.taken / self.quota


class Floor:
    """Lanes take products until `progress` reaches `limit`.

    `life` numbers the daemon's lives. `upsets` counts the deaths of the daemon and of pcscd.
    """

    def __init__(self, clock, folder, plan, stations, bench):
        self.clock, self.folder, self.bench = clock, folder, bench
        self.seed, self.fault_rate, self.grace = plan.seed, plan.fault_rate, plan.grace
        self.oracle = Oracle(plan.grace)
        self.fired = Counter()
        self.passes = Counter()
        self.failures = []
        self.limit = 0
        self.made = self.life = self.upsets = self.working = 0
        self.up = self.upsetting = self.closed = False
        self.kills_to_come = plan.kills > 0
        self._ports = []
        self._slots = list(bench.slots) if bench else []
        shares = sum(station.share for station in stations)
        quotas = [max(1, round(plan.products * each.share / shares)) for each in stations]
        quotas[0] = max(1, plan.products - sum(quotas[1:]))
        self.lines = [Line(self, *each) for each in zip(stations, quotas, strict=True)]
        self.lanes = [lane for line in self.lines for lane in line.lanes]

    @property
    def progress(self):
        return min(line.progress for line in self.lines)

    @property
    def at_rest(self):
        out = any(device.out_of_order for lane in self.lanes for device in lane.devices)
        return self.progress >= self.limit and not self.working and not out

    @property
    def never_fired(self):
        return sorted({key for lane in self.lanes for key in lane.menu} - set(self.fired))

    def reserve_port(self):
        """Keep a port from other programs while its device is unplugged or the daemon is dead."""
        keeper = socket.socket()
        keeper.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        keeper.bind(("127.0.0.1", 0))
        self._ports.append(keeper)
        return keeper.getsockname()[1]

    def take_slot(self):
        return self._slots.pop(0)

    def fire(self, device, fault):
        self.fired[device, fault] += 1

    def spawn(self, coroutine):
        Deferred.fromCoroutine(coroutine).addErrback(self.failures.append)

    def note_event(self, event):
        """A simulator that raised would pass for one more fault."""
        if "log_failure" in event:
            self.failures.append(event["log_failure"])

    def start(self):
        for line in self.lines:
            for lane in line.lanes:
                self.spawn(self._work(line, lane))

    def begin_upset(self, process=None):
        """With a process, kill the daemon, in the middle of whatever it does."""
        self.upsets += 1
        self.upsetting = True
        if process is not None:
            process.kill()
            self.life += 1
            self.up = False
            for lane in self.lanes:
                if lane.marker:
                    lane.marker.in_touch = False

    def end_upset(self):
        self.upsets += 1
        self.up, self.upsetting = True, False

    async def daemon_up(self):
        while not self.up:
            await (Deferred() if self.closed else deferLater(self.clock, 0.05))

    async def initialise(self):
        """Send INIT on every connection, and say whether all is well."""
        return all([await lane.initialise() == 0 for lane in self.lanes])

    async def close(self):
        self.closed, self.up = True, False
        for lane in self.lanes:
            lane.hang_up()
            for device in lane.devices:
                await device.close()
        for keeper in self._ports:
            keeper.close()

    async def _work(self, line, lane):
        while line.taken < line.quota and not self.closed:
            lead = max(LEAD, 2 * len(line.lanes) / line.quota)
            if line.progress >= min(self.limit, self.progress + lead):
                await deferLater(self.clock, 0.05)
                continue
            line.taken += 1
            self.working += 1
            await lane.make(Product.of(self.seed, line.station, line.taken - 1))
            self.working -= 1
            self.made += 1
