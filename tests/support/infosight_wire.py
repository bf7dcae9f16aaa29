"""A link in memory on a fake clock, for the marker and the socket device."""

from twisted.internet.task import Clock

from readers.errors import LinkDown
from readers.interfaces import Deadline
from tests.support.loop import Running


class _End:
    def __init__(self, write, abort):
        self.write = write
        self.abortConnection = abort


class Wire:
    """`open` is the link's opener. `sent` lists each write with its time.

    With `device`, a simulator's protocol factory, the far end answers. Without it the test does.
    """

    def __init__(self):
        self.clock = Clock()
        self.device = None
        self.sent = []
        self.opens = 0
        self._plugged = True
        self._near = self._far = None

    async def open(self, near):
        if not self._plugged:
            raise LinkDown("the wire is unplugged")
        self.opens += 1
        self._near = near
        self._far = far = self.device() if self.device else None

        def write(data):
            self.sent.append((round(self.clock.seconds(), 3), data))
            if far is not None:
                self.clock.callLater(0, far.dataReceived, data)

        near.makeConnection(_End(write, self._hang_up))
        if far is not None:
            far.makeConnection(_End(lambda d: self.clock.callLater(0, near.dataReceived, d), None))

    def _hang_up(self):
        far, self._far = self._far, None
        if far is not None:
            far.connectionLost()

    def receive(self, data):
        self._near.dataReceived(data)
        self.clock.advance(0)

    def unplug(self):
        self._plugged = False
        self._hang_up()
        self._near.connectionLost()

    def plug(self):
        self._plugged = True

    def wait(self, seconds):
        """Let time pass, with each timer firing at its own moment."""
        end = self.clock.seconds() + seconds
        while due := [c.getTime() for c in self.clock.getDelayedCalls() if c.getTime() <= end]:
            self.clock.rightNow = max(self.clock.rightNow, min(due))
            self.clock.advance(0)
        self.clock.rightNow = end

    def deadline(self, seconds=30):
        return Deadline(self.clock, self.clock.seconds() + seconds)

    def begin(self, coroutine):
        running = Running(coroutine)
        self.clock.advance(0)
        return running

    def finish(self, work):
        """Return a coroutine's result, letting just as much time pass as it needs."""
        running = work if isinstance(work, Running) else self.begin(work)
        while not running.done:
            assert self.clock.seconds() < 10_000, "it never ends"
            next_time = min(call.getTime() for call in self.clock.getDelayedCalls())
            self.clock.rightNow = max(self.clock.rightNow, next_time)
            self.clock.advance(0)
        return running.result()
