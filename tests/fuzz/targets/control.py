"""System Control: from the bytes of a connection to commands, and on to their answers."""

import re

from chipserver.control import messages
from tests.fuzz.checks import Target, chunkings, good_message, holds_at_most, words

_LABEL = rb"[A-Za-z0-9_.?-]{1,64}(?: [0-9]{1,32})?"
_MESSAGE = rb"[ !#-9;-~]{0,200}"
_READY = re.compile(rb"(%s)_READY:ErrorCode=-5\rErrorMessage=%s\n" % (_LABEL, _MESSAGE))
_FILE = re.compile(rb'\[%s\]\r\nErrorCode=-5\r\nErrorString="%s"\r\n' % (_LABEL, _MESSAGE))


def _lines(chunks):
    """The lines, and then None if the connection is closed."""
    splitter, lines = messages.LineSplitter(), []
    try:
        for chunk in chunks:
            splitter.feed(chunk)
            lines += iter(splitter.next_line, None)
            holds_at_most(splitter, messages.LONGEST_LINE + 1)
    except messages.NotSystemControl as error:
        good_message(error)
        lines.append(None)
    return lines


def _answerable(line, code_page):
    command = messages.parse_command(line, code_page)
    # Messages name products and jobs, so they can hold anything that a command can.
    message = messages.clean_message(line.decode("utf-8", "surrogateescape"))
    ready = _READY.fullmatch(messages.inline_ready(command, -5, message, None))
    assert ready, "the ready message is malformed"
    assert messages.acknowledgement(command) == ready[1] + b"\n"
    assert _FILE.fullmatch(messages.result_text(command, -5, message, None))
    if command.problem:
        good_message(command.problem)
    elif command.verb == messages.WRITEANDVERIFY:
        given = (command.product, command.read_number, command.job, command.lone)
        again = " ".join(filter(None, (command.label, *given)))
        assert command.product.isprintable() and command.product
        assert messages.parse_command(again.encode()) == command, "an argument is lost or altered"
    return not command.problem


def _check(data, folder):
    lines, *others = map(_lines, chunkings(data))
    assert all(other == lines for other in others), "chunking makes a difference"
    good = [_answerable(line, page) for line in set(lines) - {None} for page in (None, "cp1250")]
    return any(good)


CONTROL = Target(
    _check,
    (
        b"INIT\n",
        b'init "C:\\Job files\\line 1.ini"\r\n\r\n',
        b"WRITEANDVERIFY 1 P1\n \nWRITEANDVERIFY 02 P2 XA000001 AB 1234\n",
        "READNUMBER 1\nreadnumber\t1  Łódź\n".encode(),
        b"WRITEANDVERIFY 1 P1 \xa3\xf3d\x9f\nPOST / HTTP/1.1\r\nHost: x\r\n\r\nINIT\n",
    ),
    (b"\r\n", b"\x16\x03", *words("INIT WRITEANDVERIFY READNUMBER HTTP/1 Origin: \ufeff ß ½ ：")),
)
