import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.scanndy.codec import Damaged, Decoder, Frame, encode
from tests.support.scanndy import packet

BEEP = b"0042Q000C#beep:200,200742C823D"
OK = b"0042R0002#ok645E9888"
OK_AS_PRINTED = b"0042R0007#ok538068BA"
OK_FRAME = Frame(0x42, False, b"ok")

frames = st.builds(Frame, st.integers(0, 0xFFFF), st.booleans(), st.binary(max_size=80))
wire_like = st.lists(
    st.sampled_from([b"0", b"0000", b"Q", b"R", b"#", b"0001R0010#", b"FFFFQFFFF#", b"\xff"])
).map(b"".join)


def decode(data, crc=True):
    decoder = Decoder(crc)
    return decoder.feed(data) + decoder.stall()


def test_the_manuals_example():
    assert encode(Frame(0x42, True, b"beep:200,200")) == BEEP
    assert encode(OK_FRAME) == OK
    assert Decoder().feed(BEEP + OK) == [Frame(0x42, True, b"beep:200,200"), OK_FRAME]


def test_the_manuals_reply_is_taken_once_it_stalls_or_another_packet_follows():
    decoder = Decoder()
    assert decoder.feed(OK_AS_PRINTED) == []
    assert decoder.stall() == [OK_FRAME]
    assert decoder.feed(OK_AS_PRINTED + OK) == [OK_FRAME, OK_FRAME]


def test_lower_case_is_accepted():
    body = packet(b"00abr", b"ok")
    assert decode(body[:-8] + body[-8:].lower()) == [Frame(0xAB, False, b"ok")]


def test_with_crc_off():
    assert encode(OK_FRAME, crc=False) == b"0042R0002#ok00000000"
    for data in (b"0042R0002#ok00000000", b"0042R0007#ok00000000", OK):
        assert decode(data, crc=False) == [OK_FRAME]
    assert decode(b"0042R0002#ok00000001", crc=False) == [Damaged(0x42, False)]


def test_with_crc_off_data_cut_in_a_run_of_zeros_is_not_taken_for_shorter_data():
    whole = encode(Frame(1, False, b"rfiddata:E2" + b"00" * 11), crc=False)
    assert decode(whole[:-6], crc=False) == [Damaged(1, False)]


def test_with_crc_on_a_packet_without_one_is_told_apart():
    assert decode(b"0042R0002#ok00000000") == [Damaged(0x42, False, without_crc=True)]


@pytest.mark.parametrize(
    "bad",
    [b"0042R0002#ok645E9889", b"0042R0001#ok645E9888", b"0042RFFFF#ok645E9888", OK[:10], OK[:15]],
    ids=["crc", "length too small", "length too great", "header only", "cut off"],
)
def test_the_packet_after_a_damaged_one_is_found(bad):
    assert decode(bad + BEEP) == [Damaged(0x42, False), Frame(0x42, True, b"beep:200,200")]


def test_the_longest_payload_and_one_more():
    longest = Frame(0xFFFF, True, bytes(range(255)) * 257)
    assert Decoder().feed(encode(longest)) == [longest]
    for beyond in (Frame(0, True, bytes(65536)), Frame(0x10000, True, b"")):
        with pytest.raises(ValueError):
            encode(beyond)


def test_a_payload_may_hold_a_packet():
    outer = Frame(7, True, b"bardata:" + OK)
    assert Decoder().feed(encode(outer)) == [outer]


def test_noise_is_not_kept():
    decoder = Decoder()
    assert decoder.feed(b"noise" * 100_000) == []
    assert len(decoder._buffer) < 10


def test_a_repr_shows_no_payload():
    assert "SPECIMEN" not in repr(Frame(1, True, b"SPECIMEN"))


@given(st.lists(frames, max_size=5), st.booleans(), st.integers(1, 40))
def test_packets_survive_any_split(sent, crc, size):
    data, decoder = b"".join(encode(frame, crc) for frame in sent), Decoder(crc)
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    assert [frame for piece in pieces for frame in decoder.feed(piece)] == sent


@given(st.binary() | wire_like, frames)
def test_a_packet_is_found_after_any_noise(noise, frame):
    assert [each for each in decode(noise + encode(frame)) if isinstance(each, Frame)] == [frame]


@given(frames, st.data())
def test_a_changed_byte_never_gives_other_content(frame, data):
    damaged = bytearray(encode(frame))
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    found = [each for each in decode(bytes(damaged) + OK) if isinstance(each, Frame)]
    assert found in ([OK_FRAME], [frame, OK_FRAME])
