"""Building a large index in a process of its own.

A busy thread would hold the interpreter's lock, and every reader would wait on it.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from chipserver.hostdata.freshness import Again, Deadline, Late
from chipserver.hostdata.index import Index, Scratch
from chipserver.hostdata.record import Unreadable

T = TypeVar("T")

NICENESS = 10
_turns = threading.Semaphore(2)
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer);"
    "from chipserver.hostdata.child import serve; serve()"
)


class Child(Generic[T]):
    """Runs `build(source, out, *arguments)`, which returns the number of buckets and a summary.

    It takes over the descriptor `source`.
    """

    def __init__(self, build: Callable[..., tuple[int, T]], source: int, *arguments: Any) -> None:
        self._done = threading.Event()
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._cancelled = False
        self._result: tuple[Index, T] | str = "the indexing process ended early"
        work = (build, source, arguments)
        threading.Thread(target=self._run, args=work, name="indexer", daemon=True).start()

    @property
    def running(self) -> bool:
        return not self._done.is_set()

    def wait(self, deadline: Deadline) -> None:
        if not self._done.wait(deadline.left):
            raise Late("is still being indexed")

    def result(self) -> tuple[Index, T]:
        if self._cancelled:
            raise Again
        if isinstance(self._result, str):
            raise Unreadable(f"cannot be indexed ({self._result})")
        return self._result

    def cancel(self) -> None:
        with self._lock:
            self._cancelled = True
            if self._process:
                self._process.kill()
        self._done.set()

    def _run(self, build: Callable[..., Any], source: int, arguments: tuple[Any, ...]) -> None:
        try:
            with _turns:
                scratch = Scratch()
                answer = self._ask((build, source, scratch.descriptor, arguments))
            if isinstance(answer, tuple):
                self._result = Index(scratch, answer[0]), answer[1]
            elif answer:
                self._result = answer
        except OSError as error:
            self._result = str(error.strerror)
        finally:
            os.close(source)
            self._done.set()

    def _ask(self, request: tuple[Callable[..., Any], int, int, tuple[Any, ...]]) -> Any:
        with self._lock:
            if self._cancelled:
                return None
            process = self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=request[1:3],
                bufsize=0,
            )
        with process:
            assert process.stdin and process.stdout
            path = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
            process.stdin.write(pickle.dumps(path) + pickle.dumps(request))
            answer = process.stdout.read()
            return pickle.loads(answer) if process.wait() == 0 else None


def serve() -> None:
    """The child's side."""
    build, source, scratch, arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(OSError):
        os.nice(NICENESS)
    try:
        with os.fdopen(scratch, "wb", buffering=1 << 16) as out:
            answer = build(source, out, *arguments)
    except OSError as error:
        answer = str(error.strerror)
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.flush()
    os._exit(0)


def _end_with_parent() -> None:
    """The pipe closes even when the parent is killed."""
    os.read(0, 1)
    os._exit(1)
