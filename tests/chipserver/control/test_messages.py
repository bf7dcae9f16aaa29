import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chipserver.control.messages import (
    LineSplitter,
    NotSystemControl,
    acknowledgement,
    can_carry,
    clean_message,
    inline_ready,
    parse_command,
)


def lines_of(*chunks):
    splitter, lines = LineSplitter(), []
    try:
        for chunk in chunks:
            splitter.feed(chunk)
            lines.extend(iter(splitter.next_line, None))
    except NotSystemControl:
        lines.append("closed")
    return lines


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (b"INIT", {"label": "INIT", "file": ""}),
        (rb'init  "C:\My Jobs\a  b.ini"', {"label": "INIT", "file": r"C:\My Jobs\a  b.ini"}),
        (b"INIT 5", {"label": "INIT", "file": "5"}),
        (b"WriteAndVerify\t02   P", {"label": "WRITEANDVERIFY 02", "reader": 2, "product": "P"}),
        (b"WRITEANDVERIFY 1 P X", {"lone": "X", "read_number": None, "job": None}),
        (b"WRITEANDVERIFY 1 P 7 my job", {"lone": None, "read_number": "7", "job": "my job"}),
        (b"READNUMBER 1", {"label": "READNUMBER 1", "lone": None}),
        (b"READNUMBER 1 my job", {"lone": "my job"}),
        ("WRITEANDVERIFY 1 Ż1".encode(), {"product": "Ż1"}),
    ],
)
def test_arguments(line, expected):
    command = parse_command(line)
    assert command.problem is None
    assert {key: getattr(command, key) for key in expected} == expected


@pytest.mark.parametrize(
    ("line", "label"),
    [
        (b"WRITEANDVERIFY", "WRITEANDVERIFY"),
        (b"WRITEANDVERIFY 1", "WRITEANDVERIFY 1"),
        (b"WRITEANDVERIFY one P", "WRITEANDVERIFY"),
        (b"WRITEANDVERIFY -1 P", "WRITEANDVERIFY"),
        ("READNUMBER ١".encode(), "READNUMBER"),
        (b"WRITEANDVERIFY 1 P\rREADNUMBER 1", "WRITEANDVERIFY 1"),
        (b"WRITEANDVERIFY 1 \xaf1", "WRITEANDVERIFY 1"),
        (b"ERASE 3 now", "ERASE 3"),
        (b'a:b"c\x1b 4', "a?b?c? 4"),
    ],
)
def test_a_malformed_command_still_has_a_label(line, label):
    command = parse_command(line)
    assert command.problem
    assert command.label == label


def test_a_command_may_be_in_the_stations_code_page():
    assert parse_command(b"WRITEANDVERIFY 1 \xaf1", "cp1250").product == "Ż1"


@given(st.binary(min_size=1, max_size=80), st.sampled_from([b"", b"READNUMBER 1 ", b"INIT "]))
def test_any_line_gets_a_well_formed_answer(tail, head):
    for line in lines_of(head + tail + b"\n"):
        if line != "closed":
            command = parse_command(line)
            assert re.fullmatch(rb"[\w?.-]+( \d+)?\n", acknowledgement(command))
            ready = inline_ready(command, -5, clean_message(command.problem or "x"), None)
            assert (ready.count(b":"), ready.count(b"\r"), ready.count(b"\n")) == (1, 1, 1)


@given(st.lists(st.sampled_from([b"INIT", b"\n", b"a b", b"GET / HTTP/1.1", b"x" * 2048])))
def test_how_tcp_cuts_the_bytes_makes_no_difference(pieces):
    assert lines_of(*pieces, b"\n") == lines_of(b"".join(pieces) + b"\n")


@given(st.lists(st.sampled_from([b"INIT", b" READNUMBER 1 ", b"", b"  "])), st.booleans())
def test_byte_by_byte_gives_the_same_lines(lines, crlf):
    stream = b"".join(line + (b"\r\n" if crlf else b"\n") for line in lines)
    expected = [line.strip() for line in lines if line.strip()]
    assert lines_of(stream) == lines_of(*(bytes([byte]) for byte in stream)) == expected


def test_the_longest_line():
    assert lines_of(b"x" * 4096 + b"\r\n") == [b"x" * 4096]
    assert lines_of(b"x" * 4097) == ["closed"]


@given(st.text())
def test_any_text_becomes_a_legal_message(text):
    assert re.fullmatch(r"[ !#-9;-~]{0,200}", clean_message(text))


@pytest.mark.parametrize("number", ["", "a:b", 'a"b', "a\rb", "é", "a\0"])
def test_numbers_that_cannot_be_carried(number):
    assert not can_carry(number)
