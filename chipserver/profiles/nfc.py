"""NDEF messages of one record, in the TLV that NFC Forum Type 2 and Type 5 tags hold them in."""

import re
from typing import Any

_MESSAGE_TLV = b"\x03"
_TERMINATOR_TLV = b"\xfe"
_LONG_LENGTH = 0xFF  # announces a length of two bytes
_LONGEST = 0xFFFE  # FFFF is reserved
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:.")
_TOO_LONG = f"is too long for an NDEF message, which holds {_LONGEST} bytes"


def encode_ndef_uri(uri: str) -> bytes:
    import ndef

    if " " in uri or not uri.isprintable():
        raise ValueError("has a space or control character, which a URI may not (a space is %20)")
    if not _SCHEME.match(uri):
        raise ValueError("is not a whole URI, which begins with a scheme such as https")
    return _in_tlv(ndef.UriRecord(uri))


def encode_ndef_text(text: str, language: str) -> bytes:
    import ndef

    return _in_tlv(ndef.TextRecord(text, language))


def _in_tlv(record: Any) -> bytes:
    import ndef

    try:
        message = b"".join(ndef.message_encoder([record]))
    except ndef.EncodeError:  # its own limit on a payload
        raise ValueError(_TOO_LONG) from None
    if len(message) > _LONGEST:
        raise ValueError(_TOO_LONG)
    if len(message) < _LONG_LENGTH:
        length = bytes([len(message)])
    else:
        length = bytes([_LONG_LENGTH]) + len(message).to_bytes(2, "big")
    return _MESSAGE_TLV + length + message + _TERMINATOR_TLV
