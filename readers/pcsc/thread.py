"""The one thread in which a reader's blocking calls run."""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from twisted.internet import defer
from twisted.internet.defer import Deferred, DeferredLock
from twisted.python.failure import Failure

from readers.errors import LinkDown, NoAnswer

T = TypeVar("T")
_Task = tuple[Deferred[Any], Callable[..., Any], tuple[Any, ...]]

STOP_SECONDS = 2


class ReaderThread:
    """Runs one call at a time.

    A call that hangs cannot be interrupted. Its caller is let go after `timeout`, and until it has
    returned and `tidy` has run, other calls fail at once: none is ever carried out late. The
    thread is a daemon, so that it cannot keep the process from ending.
    """

    def __init__(self, reactor: Any, name: str, timeout: float, tidy: Callable[[], None]) -> None:
        self._reactor = reactor
        self._name = name
        self._timeout = timeout
        self._tidy = tidy
        self._turn = DeferredLock()
        self._inbox: SimpleQueue[_Task | None] | None = None
        self._stopped = False
        self.hung = False

    async def call(self, function: Callable[..., T], *args: Any) -> T:
        async with self._turn:
            if self._stopped:
                raise LinkDown("the reader has been stopped")
            if self.hung:
                raise LinkDown("the reader hangs; replug it or restart pcscd")
            try:
                return await self._submit(function, *args).addTimeout(self._timeout, self._reactor)
            except defer.TimeoutError:
                self.hung = True
                self._submit(self._tidy).addBoth(self._recovered)
                raise NoAnswer(f"the reader gave no answer within {self._timeout:g} s") from None

    async def stop(self) -> None:
        if self._stopped:
            return
        self._stopped = True
        if self._inbox is not None:
            tidied = self._submit(self._tidy)
            self._inbox.put(None)
            if not self.hung:
                with suppress(defer.TimeoutError):
                    await tidied.addTimeout(STOP_SECONDS, self._reactor)

    def _recovered(self, _: object) -> None:
        self.hung = False

    def _submit(self, function: Callable[..., T], *args: Any) -> Deferred[T]:
        if self._inbox is None:
            self._inbox = SimpleQueue()
            threading.Thread(
                target=self._work, args=(self._inbox,), name=f"pcsc {self._name}", daemon=True
            ).start()
        # With no canceller, a Deferred that has timed out ignores the result that comes late.
        done: Deferred[T] = Deferred()
        self._inbox.put((done, function, args))
        return done

    def _work(self, inbox: SimpleQueue[_Task | None]) -> None:
        for done, function, args in iter(inbox.get, None):
            try:
                result = function(*args)
            except Exception:
                result = Failure()
            self._reactor.callFromThread(done.callback, result)
