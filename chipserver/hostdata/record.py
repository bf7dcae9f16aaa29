"""A product's record: named fields, whatever source they came from."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from chipserver.errors import BadData


@dataclass(frozen=True)
class Spoilt:
    """Stands for a value that cannot be trusted. It does harm only when the field is used."""

    problem: str


Value = str | bytes | Spoilt
Fields = list[tuple[str, Value]]


def fold(name: str) -> str:
    """The form in which names of files, fields and products are compared."""
    if name.isascii():
        return name.strip().lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name.strip()).casefold())


class Record:
    """`place` says where the record is, relative to host_data."""

    __slots__ = ("_values", "names", "place")

    def __init__(self, place: str, fields: Mapping[str, Value] | Iterable[tuple[str, Value]]):
        pairs = list(fields.items() if isinstance(fields, Mapping) else fields)
        self.place = place
        self.names = tuple(name for name, _ in pairs)
        self._values = {fold(name): value for name, value in pairs}

    def get(self, name: str) -> str | bytes | None:
        value = self._values.get(fold(name))
        if isinstance(value, Spoilt):
            raise BadData(f"{self.place}: {value.problem}")
        return unicodedata.normalize("NFC", value) if isinstance(value, str) else value

    def __repr__(self) -> str:
        return f"<Record {self.place}>"


@dataclass(frozen=True)
class Entry:
    """One product of a job, or with `product` None a problem that belongs to no product."""

    product: str | None
    place: str
    record: Record | None
    problem: str | None
