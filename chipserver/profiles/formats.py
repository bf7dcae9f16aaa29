"""From text to bytes, one function a format.

Each raises ValueError with words that read on from a field's name and never quote the text.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from chipserver.profiles.epc import encode_epc
from chipserver.profiles.nfc import encode_ndef_text, encode_ndef_uri

_HEX_DECORATION = re.compile(r"\b0[xX]|[\s:]")
_LONE_DIGIT = re.compile(r"(?:0[xX]|:)[0-9a-fA-F]\b")
_HEX_DIGITS = re.compile(r"[0-9a-fA-F]*")


@dataclass(frozen=True)
class Format:
    """`encode` takes the text and its language. With `mixes`, bytes may stand among the text."""

    encode: Callable[[str, str], bytes]
    mixes: bool = False


def encode_hex(text: str) -> bytes:
    """Decoration is ignored, but 0x1 0x2 and 1:2 could be one byte or two, and are refused."""
    digits = _HEX_DECORATION.sub("", text)
    if not _HEX_DIGITS.fullmatch(digits):
        raise ValueError("is not hex")
    if len(digits) % 2 or _LONE_DIGIT.search(text):
        raise ValueError("has an odd number of hex digits (a leading zero may have been lost)")
    return bytes.fromhex(digits)


FORMATS = {
    "hex": Format(lambda text, _: encode_hex(text), mixes=True),
    "text": Format(lambda text, _: text.encode(), mixes=True),
    "ndef-uri": Format(lambda text, _: encode_ndef_uri(text)),
    "ndef-text": Format(encode_ndef_text),
    "epc": Format(lambda text, _: encode_epc(text)),
}
