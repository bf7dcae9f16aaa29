"""Long inputs, which a coverage-guided fuzzer does not reach: one piece of an input, repeated.

They test the limits, and whether time grows faster than size.
"""

import json
import re
import signal
import time
from dataclasses import asdict, dataclass, replace

from tests.fuzz.checks import kind_of

SUFFIX = ".stretch"
COUNTER = "<n>"
SIZES = (1500, 4200, 20_000, 20_000)
# At this size, a parser that takes quadratic time outlasts any test's timeout.
KEPT_SIZE = 1 << 20

_GROWTH = 4
_WORST_RATIO = 9  # linear is 4, and quadratic 16
_NOTICEABLE_SECONDS = 0.03
_HUNG_SECONDS = 30
_FILLERS = (
    b" ",
    b"\t",
    b"\r",
    b"\n",
    b"0",
    b"a",
    b'"',
    b"a ",
    b"a,",
    b"a/",
    "\u0301\u0323".encode(),
)


class Hung(BaseException):
    """Not an Exception, which the code under test might catch."""


@dataclass(frozen=True)
class Stretch:
    """The texts are bytes as Latin-1. Each repeat of `unit` has its own number for COUNTER."""

    head: str
    unit: str
    count: int
    tail: str

    @property
    def data(self):
        units = (self.unit.replace(COUNTER, str(n)) for n in range(self.count))
        return (self.head + "".join(units) + self.tail).encode("latin-1")

    def sized(self, size):
        return replace(self, count=size // len(self.unit) + 1)

    def save(self, path):
        path.write_text(json.dumps(asdict(self), indent=1) + "\n")


def read_input(path):
    if path.suffix == SUFFIX:
        return Stretch(**json.loads(path.read_text())).data
    return path.read_bytes()


def choose(random, data, words):
    text = data.decode("latin-1")
    start = end = random.randint(0, len(text))
    way = random.randrange(4)
    if way == 0:
        start = text.rfind("\n", 0, start) + 1
        lines = text[start:].splitlines(keepends=True)[: random.randint(1, 4)]
        unit = re.sub(r"(?<=\w)(?=\]|\s*=)", COUNTER, "".join(lines), count=1)
    elif way == 1:
        unit = text[start : start + random.randint(1, 20)]
    else:
        unit = random.choice(words if way == 2 and words else _FILLERS).decode("latin-1")
    tail = random.choice(("", "", "!", "x")) + text[end:]
    return Stretch(text[:start], unit or " ", 0, tail).sized(random.choice(SIZES))


def _seconds(target, stretch, folder, most):
    """Processor time, which other work on the machine hardly changes; at most `most`."""

    def hung(*_):
        raise Hung

    data = stretch.data
    before = signal.signal(signal.SIGPROF, hung)
    signal.setitimer(signal.ITIMER_PROF, most)
    start = time.process_time()
    try:
        target.check(data, folder)
    except Hung:
        return most
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    return time.process_time() - start


def _outgrows(target, stretch, folder):
    longer = replace(stretch, count=stretch.count * _GROWTH)
    for _ in range(3):
        short = _seconds(target, stretch, folder, _HUNG_SECONDS)
        if short >= _HUNG_SECONDS:
            return True
        most = short * _WORST_RATIO
        if short < _NOTICEABLE_SECONDS or _seconds(target, longer, folder, most) < most:
            return False
    return True


def search(target, inputs, folder, findings, random, seconds):
    """Save what fails in `findings`, and return the number of inputs tried."""
    end, tried = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        tried += 1
        stretch = choose(random, random.choice(random.choice((inputs, target.seeds))), target.words)
        try:
            if _outgrows(target, stretch, folder):
                stretch.sized(KEPT_SIZE).save(findings / f"slow-{tried}{SUFFIX}")
        except Exception as error:
            stretch.save(findings / f"{kind_of(error)}{SUFFIX}")
    return tried
