"""A simulated Scanndy on a real link, and a Scanndy reader on a fake clock."""

import zlib

from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport

from readers.interfaces import Context, Deadline, Ticket
from readers.links import SerialAddress
from readers.links.device_side import PtySide, TcpSide
from readers.scanndy.reader import ScanndyReader
from readers.scanndy.settings import ScanndySettings
from readers.scanndy.simulator import Firmware, Simulator, Tag
from tests.support.loop import Running


def packet(head, payload):
    """Build a packet without the codec: packet(b"0042Q", b"ok")."""
    body = head + b"%04X#" % len(payload) + payload
    return body + b"%08X" % zlib.crc32(body)


class Device:
    """A simulator in the test's reactor: on a pty named `path`, or without one on TCP."""

    def __init__(self, loop, path=None, **options):
        self.loop = loop
        self.simulator = Simulator(loop.reactor, **options)
        where = (path,) if path else ()
        kind = PtySide if path else TcpSide
        self.side = loop.call(kind, loop.reactor, self.simulator.protocol, *where)
        self.link = self.side.link

    @property
    def firmware(self):
        return self.simulator.firmware

    @property
    def tag(self):
        return self.firmware.tag

    def inject(self, *what, **when):
        return self.loop.call(self.simulator.inject, *what, **when)

    def renew(self, **firmware):
        """A blank tag, no faults and no history."""

        def renew():
            self.simulator.power_off()
            self.simulator.firmware = Firmware(**firmware)
            for each in (self.simulator.faults, self.simulator.requests, self.simulator.removed):
                each.clear()

        self.loop.call(renew)

    def sent(self, start):
        requests = self.loop.call(list, self.simulator.requests)
        return [each for each in requests if each.startswith(start.encode())]

    def plug(self):
        self.loop.call(self.side.plug)

    def unplug(self):
        self.loop.call(self.side.unplug)
        self.loop.call(self.simulator.power_off)


class _End(StringTransport):
    def __init__(self, bench, peer):
        super().__init__()
        self._bench = bench
        self._peer = peer

    def write(self, data):
        super().write(data)
        self._bench.clock.callLater(0, self._deliver, data)

    def _deliver(self, data):
        if not self.disconnected:
            self._peer.dataReceived(data)

    def abortConnection(self):
        self._bench.hang_up()


class Bench:
    """A started reader wired to a simulator in memory. Time passes only in `run` and `wait`."""

    def __init__(self, firmware=None, **settings):
        self.clock = Clock()
        self.simulator = Simulator(self.clock, firmware or Firmware(Tag()))
        self.firmware = self.simulator.firmware
        self.tag = self.firmware.tag
        self.inject = self.simulator.inject
        self.plugged = True
        self.opens = 0
        self._ends = ()
        settings = ScanndySettings(link=SerialAddress("/dev/scanndy"), **settings)
        self.reader = ScanndyReader(settings, Context(self.clock, "line1.1"), self._open)
        self.client = self.reader.client
        self.client._id = 0x100
        self.reader.start()

    async def _open(self, host):
        if not self.plugged:
            raise OSError("unplugged")
        self.opens += 1
        device = self.simulator.protocol()
        self._ends = self.host, self.device = host, device
        device.makeConnection(_End(self, host))
        host.makeConnection(_End(self, device))

    def hang_up(self):
        ends, self._ends = self._ends, ()
        for end in ends:
            end.transport.disconnected = True
            end.connectionLost()

    @property
    def requests(self):
        return [each.decode("latin-1") for each in self.simulator.requests]

    def wait(self, seconds):
        end = self.clock.seconds() + seconds
        while due := [call.getTime() for call in self.clock.calls if call.getTime() <= end]:
            self.clock.advance(max(0, min(due) - self.clock.seconds()))
        self.clock.advance(max(0, end - self.clock.seconds()))

    def run(self, coroutine):
        running = Running(coroutine)
        while not running.done:
            due = min(call.getTime() for call in self.clock.getDelayedCalls())
            self.clock.advance(max(0, due - self.clock.seconds()))
        return running.result()

    def connect(self, seconds=30):
        deadline = Deadline(self.clock, self.clock.seconds() + seconds)
        return self.run(self.reader.connect(Ticket(deadline)))

    def identified(self):
        """A session that knows its tag, with the history cleared."""
        chip = self.connect()
        self.run(chip.identify())
        self.simulator.requests.clear()
        return chip
