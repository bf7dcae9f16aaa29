"""A reactor beside the tests, which stay plain blocking code."""

import threading
import time

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.pollreactor import PollReactor
from twisted.internet.threads import blockingCallFromThread
from twisted.python.failure import Failure


class Loop:
    def __init__(self):
        self.reactor = PollReactor()
        self._thread = threading.Thread(target=self.reactor.run, args=(False,), daemon=True)
        self._thread.start()

    def call(self, function, *args, **kwargs):
        """Run a function, plain or async, in the reactor and return its result."""
        return blockingCallFromThread(self.reactor, maybeDeferred, function, *args, **kwargs)

    def stop(self):
        self.reactor.callFromThread(self.reactor.stop)
        self._thread.join(10)


def wait_until(condition, timeout=20):
    """Return the condition's first true value."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.01)
    return value


class Running:
    """A coroutine that a fake clock drives."""

    def __init__(self, coroutine):
        self._results = []
        Deferred.fromCoroutine(coroutine).addBoth(self._results.append)

    @property
    def done(self):
        return bool(self._results)

    def result(self):
        assert self.done, "still running"
        if isinstance(self._results[0], Failure):
            self._results[0].raiseException()
        return self._results[0]
