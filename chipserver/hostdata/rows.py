"""Delimited text cut into rows, each with its place in the file.

The csv module cannot say at which byte a row starts, nor go on after a quote that is never closed,
and it refuses a space after a closing quote.
"""

import io
import os
import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from chipserver.hostdata import limits

_KEPT_OF_LONG_LINE = 1 << 16
_MOST_BROKEN_CELLS = 100  # cells of one row that hold line breaks
_DIGIT, _LETTER = re.compile(r"\d"), re.compile(r"[^\W\d]")


class Span(NamedTuple):
    """A row's text. `whole` is false if it has a quote out of place, or is past the limit."""

    offset: int
    length: int
    text: str
    cells: list[str]
    whole: bool

    def __repr__(self) -> str:
        return f"<Span at {self.offset}>"


def errors_for(encoding: str) -> str:
    """Either way, encoding the text again gives as many bytes as it came from."""
    return "surrogateescape" if encoding == "utf-8" else "replace"


class _From(io.RawIOBase):
    """Reads a descriptor without moving it."""

    def __init__(self, descriptor: int, offset: int) -> None:
        self._descriptor = descriptor
        self._offset = offset

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self._descriptor, len(buffer), self._offset)
        buffer[: len(data)] = data
        self._offset += len(data)
        return len(data)


def text_from(descriptor: int, offset: int, encoding: str) -> io.TextIOWrapper:
    raw = io.BufferedReader(_From(descriptor, offset))
    return io.TextIOWrapper(raw, encoding, errors_for(encoding), newline="")


def _lines(descriptor: int, offset: int, encoding: str) -> Iterator[tuple[str, int]]:
    """Yield each line and its length in bytes; of one past the limit, only the start."""
    errors, narrow = errors_for(encoding), encoding == "utf-8"
    with text_from(descriptor, offset, encoding) as file:
        while line := file.readline(limits.RECORD_BYTES + 1):
            length = len(line) if narrow and line.isascii() else len(line.encode(encoding, errors))
            if length > limits.RECORD_BYTES:
                rest, line = line[-1], line[:_KEPT_OF_LONG_LINE]
                while rest[-1] not in "\r\n" and (rest := file.readline(limits.MIB)):
                    length += len(rest.encode(encoding, errors))
            yield line, length


@cache
def _patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    mark = re.escape(delimiter)
    space = f"[^\\S\\r\\n{mark}]*"
    inside = '[^"]*(?:""[^"]*)*'
    # ="007" is how exporters keep a spreadsheet from dropping zeros.
    cell = f'(?:{space}=?"({inside})"{space}|(?!{space}")([^{mark}\\r\\n]*))(?:({mark})|\\Z)'
    return re.compile(cell), re.compile(f'{space}"{inside}\\Z')


def split_row(text: str, delimiter: str) -> tuple[list[str], bool | None]:
    """Return the cells, and True; or False for a misplaced quote, or None for one still open."""
    text = text.rstrip("\r\n\x1a")
    if '"' not in text:
        return text.split(delimiter, limits.FIELDS), True
    cell, still_open = _patterns(delimiter)
    cells: list[str] = []
    at = 0
    while found := cell.match(text, at):
        quoted, plain, more = found.groups()
        cells.append(plain if quoted is None else quoted.replace('""', '"'))
        if not more or len(cells) > limits.FIELDS:
            return cells, True
        at = found.end()
    cells += text[at:].replace('"', "").split(delimiter, limits.FIELDS)
    return cells, None if still_open.match(text, at) else False


def spans(
    descriptor: int, offset: int, encoding: str, delimiter: str, width: int = 0, column: int = 0
) -> Iterator[Span]:
    """Yield every row, empty ones too. Rows should have `width` cells, the product in `column`."""
    lines = _lines(descriptor, offset, encoding)
    while first := next(lines, None):
        text, length = first
        cells, whole = split_row(text, delimiter)
        if length > limits.RECORD_BYTES:
            whole = False
        span = Span(offset, length, text, cells, bool(whole))
        if whole is None:
            if longer := _continued(span, lines, delimiter, width, column):
                span = longer
            else:
                # A stray quote spoils its own line, and must not swallow the rows below.
                lines = _lines(descriptor, offset + length, encoding)
        yield span
        offset += span.length


def _shape(cells: list[str], column: int) -> str | None:
    """What the product numbers of one job have in common: XA0017 is AA9999."""
    cell = cells[column].strip() if column < len(cells) else ""
    shape = _LETTER.sub("A", _DIGIT.sub("9", cell))
    return shape if "9" in shape else None


def _continued(
    start: Span, lines: Iterator[tuple[str, int]], delimiter: str, width: int, column: int
) -> Span | None:
    gathered, length = io.StringIO(newline=""), start.length
    gathered.write(start.text)
    rowlike, broken_cells = True, 1
    product = _shape(start.cells, column) if width else None
    for line, size in lines:
        length += size
        if length > limits.RECORD_BYTES or broken_cells > _MOST_BROKEN_CELLS:
            return None
        gathered.write(line)
        rowlike = rowlike and (not line.strip() or line.count(delimiter) + 1 == width)
        if product and line.strip() and _shape(line.split(delimiter), column) != product:
            product = None
        if '"' not in line.replace('""', ""):
            continue
        if split_row('"' + line, delimiter)[1] is None:
            broken_cells += 1
            continue
        text = gathered.getvalue()
        cells, whole = split_row(text, delimiter)
        # Two stray quotes can pair up, around lines that are each a full row. An address can have
        # such lines too, but not with a product number in each.
        if not whole or (rowlike and (len(cells) != width or product)):
            return None
        return Span(start.offset, length, text, cells, True)
    return None
