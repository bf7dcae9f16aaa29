"""FASTECH boards for tests: on loopback, or on a fake clock with a wire in memory."""

import contextlib

from twisted.internet.task import Clock

from readers.errors import LinkDown
from readers.fastech import board as board_module
from readers.fastech.dispenser import Dispenser
from readers.fastech.reader import Reader
from readers.fastech.settings import DispenserSettings, ReaderSettings
from readers.fastech.simulator import SimulatedBoard, Simulator
from readers.fastech.simulator.wire import BoardProtocol
from readers.interfaces import Context, Deadline, Ticket
from readers.links import TcpAddress
from tests.support.loop import Running

START = 0x30000
SIZE = 1024
LATENCY = 0.001


@contextlib.contextmanager
def listening(loop, **options):
    """A simulator on free ports of loopback."""
    simulator = Simulator(loop.reactor, SimulatedBoard(loop.reactor, **options))
    loop.call(simulator.listen)
    try:
        yield simulator
    finally:
        loop.call(simulator.unplug)


class _End:
    """One direction of a connection."""

    def __init__(self, clock, own, peer, record=lambda data: None):
        self._clock, self._own, self._peer, self._record = clock, own, peer, record
        self.closed = False

    def write(self, data):
        if not self.closed:
            self._record(data)
            self._clock.callLater(LATENCY, self._deliver, data)

    def _deliver(self, data):
        if not self._peer.transport.closed:
            self._peer.dataReceived(data)

    def loseConnection(self):
        self._clock.callLater(LATENCY, self._peer.transport.end)
        self.end()

    abortConnection = loseConnection

    def end(self):
        if not self.closed:
            self.closed = True
            self._own.connectionLost()


class Bench:
    """Readers and dispensers on one simulated board, with time under the test's control.

    `sent` has every frame that they wrote. `serve` makes the board's end of a connection.
    """

    link = TcpAddress("192.0.2.10", 5000)

    def __init__(self, monkeypatch, **options):
        self.clock = Clock()
        self.simulator = Simulator(self.clock, SimulatedBoard(self.clock, **options))
        self.serve = lambda port: BoardProtocol(self.simulator, port == 5001)
        self.plugged = True
        self.sent = []
        self._pool = {}
        monkeypatch.setattr(board_module, "tcp_opener", self._opener)

    @property
    def board(self):
        return self.simulator.board

    def _opener(self, _, address):
        async def open_in_memory(ours):
            if not self.plugged:
                raise LinkDown(f"{address} refuses the connection")
            theirs = self.serve(address.port)
            ours.transport = _End(self.clock, ours, theirs, self.sent.append)
            theirs.transport = _End(self.clock, theirs, ours)
            self.clock.callLater(LATENCY, theirs.connectionMade)

        return open_in_memory

    def _started(self, role, settings):
        device = role(settings, Context(self.clock, "test", self._pool))
        device.start()
        self.wait(0.01)
        return device

    def reader(self, **keys):
        keys = {"flash_start": START, "flash_size": SIZE, **keys}
        return self._started(Reader, ReaderSettings(link=self.link, **keys))

    def dispenser(self, **keys):
        return self._started(Dispenser, DispenserSettings(link=self.link, **keys))

    def unplug(self):
        self.plugged = False
        self.simulator.hang_up()

    def deadline(self, seconds=30):
        return Deadline(self.clock, self.clock.seconds() + seconds)

    def until(self, condition):
        """Go from timer to timer, and return how long it took."""
        began = self.clock.seconds()
        while not condition():
            assert self.clock.seconds() < began + 600, "the condition never came true"
            due = min(call.getTime() for call in self.clock.getDelayedCalls())
            self.clock.advance(max(0, due - self.clock.seconds()))
        return self.clock.seconds() - began

    def wait(self, seconds):
        timer = self.clock.callLater(seconds, lambda: None)
        self.until(lambda: timer.called)

    def run(self, coroutine):
        running = Running(coroutine)
        self.took = self.until(lambda: running.done)
        return running.result()

    def encode(self, reader, *blocks):
        """Make the daemon's calls for one product, and return what was read back."""

        async def visit():
            reader.check([block.span for block in blocks], True)
            chip = await reader.connect(Ticket(self.deadline()))
            await chip.identify()
            await chip.check(blocks)
            for block in blocks:
                await chip.write(block)
            found = [await chip.read(block.span) for block in blocks]
            await chip.identify()
            await chip.close()
            return found

        return self.run(visit())
