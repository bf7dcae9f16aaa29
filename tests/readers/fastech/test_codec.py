import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.fastech.codec import Frame, Malformed, decode, encode
from readers.fastech.records import Errors, Layout, unpack_memory, unpack_success, unpack_version

frames = st.builds(Frame, st.integers(0, 255), st.binary(max_size=250))
layouts = st.builds(Layout, st.sampled_from(["little", "big"]), st.sampled_from([2, 4]))


@given(frames, st.binary(max_size=5))
def test_a_frame_comes_whole_and_only_once_it_is_complete(frame, following):
    raw = encode(frame)
    assert all(decode(raw[:cut]) == (None, raw[:cut]) for cut in range(len(raw)))
    assert decode(raw + following) == (frame, following)


@given(frames, st.integers(0), st.integers(1, 255))
def test_any_damaged_byte_after_the_count_is_noticed(frame, place, damage):
    raw = bytearray(encode(frame))
    raw[1 + place % (len(raw) - 1)] ^= damage
    with pytest.raises(Malformed, match="checksum"):
        decode(bytes(raw))


@given(st.binary(max_size=300))
def test_any_bytes_are_a_frame_or_incomplete_or_malformed(raw):
    try:
        frame, rest = decode(raw)
    except Malformed:
        return
    assert (encode(frame) if frame else b"") + rest == raw


@pytest.mark.parametrize("count", [0, 1, 2, 254, 255])
def test_an_impossible_count_is_refused_at_once(count):
    with pytest.raises(Malformed, match="count"):
        decode(bytes([count]))


def test_too_much_data_makes_no_frame():
    with pytest.raises(ValueError, match="250"):
        encode(Frame(0, bytes(251)))


def test_a_frame_does_not_show_its_data():
    assert "SPECIMEN" not in repr(Frame(0x11, b"SPECIMEN"))


@given(layouts, st.binary(min_size=62, max_size=62))
def test_a_record_goes_back_as_it_came_whatever_the_layout(layout, raw):
    assert layout.pack_parameters(layout.unpack_parameters(raw + bytes(2))) == raw + bytes(2)
    assert layout.pack_channel(layout.unpack_channel(b"\1\2" + raw)) == b"\1\2" + raw


@given(layouts, st.binary(min_size=13, max_size=63))
def test_data_of_the_wrong_size_is_malformed(layout, raw):
    for parse in (
        layout.unpack_parameters,
        layout.unpack_channel,
        layout.unpack_state,
        layout.unpack_inputs,
        unpack_success,
    ):
        with pytest.raises(Malformed):
            parse(raw)


@given(st.binary(max_size=200))
def test_a_version_is_always_harmless_to_print(raw):
    assert unpack_version(raw).isprintable()


def test_the_fields_fill_47_or_53_bytes():
    assert [Layout(coefficient_size=size).parameters_size for size in (2, 4)] == [47, 53]


@pytest.mark.parametrize("answer", ["0200030001 AAAA", "0000030002 AAAAAAAA", "0000030001 AA"])
def test_memory_must_be_the_range_that_was_asked_for(answer):
    with pytest.raises(Malformed):
        unpack_memory(bytes.fromhex("0000030001"), bytes.fromhex(answer))


def test_every_error_bit_has_words():
    assert [Errors(1 << bit).words for bit in range(8)] == [
        "vacuum error",
        "exhaust error",
        "fluid value error",
        "remote error",
        "pressure low",
        "suck-back low",
        "CHCS error",
        "undocumented error bit 7",
    ]
    assert Errors(0x11).words == "vacuum error, pressure low"
