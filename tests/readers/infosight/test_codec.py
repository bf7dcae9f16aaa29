import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.infosight.codec import (
    LONGEST_DATA,
    Frames,
    Reply,
    Request,
    decode_reply,
    decode_request,
    decode_status,
)

MANUAL_REQUEST = bytes.fromhex("01 31 02 41 42 43 31 32 33 03 31 34 31 0D")
MANUAL_ACK = bytes.fromhex("01 31 06 02 03 30 34 39 0D")
MANUAL_NAK = bytes.fromhex("01 31 15 02 03 30 34 39 0D")

letters = st.characters(min_codepoint=32, max_codepoint=126)
texts = st.text(letters, max_size=300)
replies = st.builds(Reply, letters, st.booleans(), texts)


def decoded(*chunks):
    frames = Frames()
    return [decode_reply(frame) for chunk in chunks for frame in frames.feed(chunk)]


def test_the_manuals_request():
    assert Request("1", "ABC123").encode() == MANUAL_REQUEST
    assert decode_request(MANUAL_REQUEST[1:-1]) == Request("1", "ABC123")


def test_the_manuals_replies():
    assert decoded(MANUAL_ACK, MANUAL_NAK) == [Reply("1", True), Reply("1", False)]
    assert Reply("1", True).encode() == MANUAL_ACK
    assert Reply("1", False).encode() == MANUAL_NAK


def test_other_types_and_no_bcc():
    assert Request("A", "10").encode() == b"\x01A\x0210\x03162\r"
    assert Request("S").encode() == b"\x01S\x02\x03083\r"
    assert Request("1", "ABC123").encode(bcc=False) == b"\x011\x02ABC123\x03\r"
    assert decoded(b"\x01S\x06\x020001,0016\x03007\r") == [Reply("S", True, "0001,0016")]


@pytest.mark.parametrize(
    "frame",
    [b"\x011\x06\x02\x03\r", b"\x011\x06\x02\x03050\r", b"\x011\x06\x02\x0349\r", b"\x01\r"],
)
def test_a_reply_needs_its_bcc(frame):
    assert decoded(frame) == [None]


@pytest.mark.parametrize("text", ["A\rB", "\x03", "A\x13", "\x7f", "Ä", "x" * (LONGEST_DATA + 1)])
def test_text_that_would_break_the_frame_is_refused(text):
    with pytest.raises(ValueError, match="the text has"):
        Request("1", text)


def test_no_repr_shows_the_text():
    assert "SPECIMEN" not in repr(Request("1", "SPECIMEN")) + repr(Reply("1", True, "SPECIMEN"))


@pytest.mark.parametrize(
    ("data", "words"),
    [("0012", (12,)), ("0000,9999", (0, 9999)), ("", None), ("12", None), ("0012,", None)],
)
def test_status_words_are_decimal(data, words):
    assert decode_status(data) == words


def test_an_endless_frame_is_dropped_and_the_next_is_found():
    assert decoded(b"\x01", *[b"x" * 1000] * 50, b"\r" + MANUAL_ACK) == [Reply("1", True)]


@given(letters, texts, st.booleans())
def test_requests_survive_the_wire(kind, text, bcc):
    [frame] = Frames().feed(Request(kind, text).encode(bcc))
    assert decode_request(frame) == Request(kind, text)


@given(replies, st.binary(max_size=50), st.sampled_from([b"", b"\x11", b"\x13"]))
def test_a_reply_is_found_after_noise_and_between_flow_control(reply, noise, flow):
    assert decoded(noise, *(bytes([byte]) + flow for byte in reply.encode()))[-1] == reply


@given(st.lists(st.binary(max_size=20) | replies.map(Reply.encode), max_size=8))
def test_chunking_makes_no_difference(chunks):
    stream = b"".join(chunks)
    assert decoded(stream) == decoded(*(bytes([byte]) for byte in stream))


@given(replies, st.data())
def test_one_flipped_bit_never_makes_another_reply(reply, data):
    wire = bytearray(reply.encode())
    wire[data.draw(st.integers(0, len(wire) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assert set(decoded(bytes(wire))) <= {None}
