import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.errors import BadAnswer
from readers.interfaces import Apdu
from readers.pcsc import codec
from readers.pcsc.simulator.file_card import FileCard
from readers.pcsc.simulator.ntag import Ntag
from readers.pcsc.status import explain

H = bytes.fromhex
byte = st.integers(0, 255)
sizes = st.sampled_from([0, 1, 127, 128, 255, 256, 257, 65535])


@pytest.mark.parametrize(
    ("data", "expect", "body"),
    [
        (b"", 0, ""),
        (b"", 1, "01"),
        (b"", 256, "00"),
        (b"", 257, "000101"),
        (b"", 65536, "000000"),
        (b"\xaa", 0, "01AA"),
        (b"\xaa", 256, "01AA00"),
        (b"\xaa", 257, "000001AA0101"),
        (b"\xaa" * 255, 0, "FF" + "AA" * 255),
        (b"\xaa" * 256, 0, "000100" + "AA" * 256),
        (b"\xaa" * 256, 256, "000100" + "AA" * 256 + "0100"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_every_case_of_iso_7816_3(data, expect, body):
    apdu = Apdu(0x80, 0xCA, 1, 2, data, expect)
    assert codec.encode_command(apdu) == H("80CA0102" + body)
    assert codec.decode_command(H("80CA0102" + body)) == apdu


@given(st.builds(Apdu, byte, byte, byte, byte, sizes.map(bytes), st.integers(0, 65536)))
def test_commands_survive_a_round_trip(apdu):
    assert codec.decode_command(codec.encode_command(apdu)) == apdu


@pytest.mark.parametrize("raw", ["00A400", "00A4000002AA", "00A4000001AA0000", "00A400000000"])
def test_wrong_lengths_are_refused(raw):
    with pytest.raises(ValueError, match=r"four bytes|Lc"):
        codec.decode_command(H(raw))


@given(st.binary(max_size=24))
def test_any_bytes_are_decoded_or_refused(raw):
    with contextlib.suppress(ValueError):
        assert codec.decode_command(raw).data in raw
    with contextlib.suppress(BadAnswer):
        assert codec.decode_response(raw).data == raw[:-2]
    assert all(value in raw for value in codec.decode_tlvs(raw).values())
    for card in (FileCard(key=None), Ntag()):
        assert codec.decode_response(card.exchange(raw)).status


@given(st.dictionaries(st.sampled_from([0x53, 0x80, 0x5F1F, 0x7F8101]), sizes.map(bytes)))
def test_data_objects_survive_a_round_trip(objects):
    assert codec.decode_tlvs(b"".join(codec.encode_tlv(*o) for o in objects.items())) == objects


def test_ber_lengths():
    heads = [codec.encode_tlv(0x53, bytes(n))[:-n].hex() for n in (127, 128, 256)]
    assert heads == ["537f", "538180", "53820100"]


@pytest.mark.parametrize(
    "words",
    [
        "6982 security status not satisfied",
        "63C1 verification failed, 1 try left",
        "6C10 wrong Le",
        "91AF proprietary status",
    ],
)
def test_status_words(words):
    assert explain(int(words[:4], 16)) == words


def test_atrs():
    ultralight = H("3B8F8001804F0CA0000003060300030000000068")
    classic = H("3B8F8001804F0CA000000306030001000000006A")
    assert Ntag.atr == ultralight
    assert codec.is_type_2(ultralight)
    assert codec.is_storage(classic) and not codec.is_type_2(classic)
    assert codec.is_contactless(classic) and not codec.is_contactless(H("3BF81300008131FE45"))
