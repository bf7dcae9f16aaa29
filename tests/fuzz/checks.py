"""What a target is, and the invariants that several of them share."""

import traceback
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

# Good as text and as hex, so that it gets through every format.
SECRET = "5EC2E7C0DE5EC2E7"
LONGEST_MESSAGE = 4096


@dataclass(frozen=True)
class Target:
    """`check(data, folder)` raises if an invariant is broken, and says if the input was valid.

    `folder` is the target's own, and stays the same from one input to the next. Every seed is
    valid. `words` are spliced into inputs.
    """

    check: Callable[[bytes, Path], bool]
    seeds: tuple[bytes, ...]
    words: tuple[bytes, ...] = ()


def words(text):
    return tuple(word.encode("utf-8", "surrogateescape") for word in text.split())


def keeps_secret(text):
    for spelling in (SECRET, SECRET.encode().hex(), repr(bytes.fromhex(SECRET))[2:-1]):
        assert spelling.lower() not in text.lower(), "the secret is quoted"


def good_message(problem):
    """Take a message or an error. What a traceback would show of its causes counts too."""
    text = str(problem)
    assert text.strip(), "the message is empty"
    assert text.isprintable(), "the message is not one printable line"
    assert len(text) <= LONGEST_MESSAGE, "the message is as long as the input"
    keeps_secret(text)
    while isinstance(problem, BaseException):
        keeps_secret(str(problem))
        hidden = problem.__suppress_context__
        problem = problem.__cause__ or (None if hidden else problem.__context__)


def attempt(allowed, function, *arguments):
    """Return the result, or None after a well-worded error of the documented type."""
    try:
        return function(*arguments)
    except allowed as error:
        good_message(error)
        return None


def chunkings(data):
    """Yield the ways in which a stream may deliver the data: whole, then in smaller pieces."""
    yield [data]
    for size in (2 + zlib.crc32(data) % 61, 1):
        if len(data) <= size * 256:
            yield [data[at : at + size] for at in range(0, len(data), size)]
    if len(data) > 4096:
        yield [data[at : at + 1024] for at in range(0, len(data), 1024)]


def holds_at_most(parser, limit):
    held = sum(len(each) for each in vars(parser).values() if isinstance(each, bytes | bytearray))
    assert held <= limit, "the buffer outgrows its limit"


def resavings(data):
    """Yield plain text again as Windows editors save it; for any other input, nothing."""
    if data.isascii() and data.decode().replace("\n", "").replace("\t", "").isprintable():
        text = data.decode().replace("\n", "\r\n")
        yield text.encode("utf-8-sig")
        yield text.encode("utf-16")


def kind_of(error):
    """Name a failure by its type and by the last place in this project that it passed."""
    root = str(Path(__file__).parents[2])
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if f.filename.startswith(root) and "site-packages" not in f.filename]
    last = [frame for frame in own if frame.filename != __file__][-1]
    return f"{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
