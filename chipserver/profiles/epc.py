"""From a GS1 EPC tag URI to the bits of the EPC, in whole 16-bit words."""

import re
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

_TAG_URI = re.compile(r"urn:epc:tag:([a-z]+-[0-9a-z]+):([!-~]{1,256})")
_WORD = 16


@dataclass(frozen=True)
class _Scheme:
    """One binary coding, such as sgtin-96, in epcpy's terms. GID-96 has no filter."""

    identifier: Any
    coding: Any
    filters: Any


def encode_epc(uri: str) -> bytes:
    if uri.startswith("urn:epc:id:"):
        raise ValueError("is a pure identity URI; a tag URI also gives the coding and the filter")
    parts = _TAG_URI.fullmatch(uri)
    if not parts:
        raise ValueError("is not an EPC tag URI")
    name, body = parts.groups()
    if name not in _schemes():
        raise ValueError("names an EPC coding that is not known here")
    try:
        data = _round_trip(_schemes()[name], uri, body)
    except Exception:  # epcpy raises errors of many types, and their texts quote the value
        data = None
    if data is None:
        raise ValueError(
            f"does not fit {name} (look for a wrong digit count, or a serial that is too large "
            "or has leading zeros)"
        )
    return data


def _round_trip(scheme: _Scheme, uri: str, body: str) -> bytes | None:
    """Encode, and decode again: epcpy drops leading zeros and overflows without a word."""
    options = {"binary_coding_scheme": scheme.coding}
    if scheme.filters:
        filter_value, _, body = body.partition(".")
        options["filter_value"] = scheme.filters(filter_value)
    family, _, size = scheme.coding.value.partition("-")
    bits = scheme.identifier(f"urn:epc:id:{family}:{body}").binary(**options)
    if size != "var" and len(bits) != int(size):
        return None
    bits += "0" * (-len(bits) % _WORD)
    if scheme.identifier.from_binary(bits).tag_uri(**options) != uri:
        return None
    return int(bits, 2).to_bytes(len(bits) // 8, "big")


@cache
def _schemes() -> dict[str, _Scheme]:
    from epcpy.utils.parsers import TAG_ENCODABLE_CLASSES

    return {
        coding.value: _Scheme(
            cls, coding, getattr(sys.modules[cls.__module__], f"{cls.__name__}FilterValue", None)
        )
        for cls in TAG_ENCODABLE_CLASSES
        for coding in cls.BinaryCodingScheme
    }
