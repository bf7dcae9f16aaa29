"""Text as editors save it, and text made safe for one line of a log or message."""

import codecs
import re
import unicodedata

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_LINE_END = re.compile(r"\r*\n|\r")


def unicode_encoding(head: bytes) -> tuple[str, int] | None:
    """Return the encoding that a file's first bytes show, and the length of its byte-order mark.

    Text has no NUL, so NULs in every other byte are UTF-16 without a mark.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) * 2 > len(odd) and even.count(0) * 8 < len(even):
        return "utf-16-le", 0
    if even.count(0) * 2 > len(even) and odd.count(0) * 8 < len(odd):
        return "utf-16-be", 0
    return None


def decode_settings(raw: bytes) -> str:
    """Decode a file that an integrator wrote.

    Bytes that are not UTF-8 become surrogates (see `undecodable`), so that a legacy code page
    does no harm in a comment.
    """
    encoding, skip = unicode_encoding(raw) or ("utf-8", 0)
    try:
        return raw[skip:].decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise ValueError(f"is damaged or cut off: it is not valid {encoding.upper()}") from None


def undecodable(text: str) -> bool:
    return not text.isascii() and any("\ud800" <= letter <= "\udfff" for letter in text)


def split_lines(text: str) -> list[str]:
    """Split at CR and LF only: str.splitlines also splits at letters that a value may hold."""
    return _LINE_END.split(text)


def printable(text: str) -> str:
    """Keep the text on one line and harmless to a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def plain_ascii(text: str) -> str:
    """Like `printable`, with accents dropped and other letters outside ASCII as question marks."""
    if not text.isascii():
        bare = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        text = "".join(bare).encode("ascii", "replace").decode()
    return printable(text)
