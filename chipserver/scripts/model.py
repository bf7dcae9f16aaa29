"""A script as it was written, with its placeholders still open."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum


class Verb(Enum):
    """What a command is for, which decides what its failure means."""

    SEND = "send"
    AUTHENTICATE = "authenticate"
    WRITE = "write"
    READBACK = "readback"


@dataclass(frozen=True)
class Literal:
    data: bytes = field(repr=False)


@dataclass(frozen=True)
class Field:
    """`format` is "text", "hex", or empty for a field that holds bytes."""

    name: str
    format: str


@dataclass(frozen=True)
class Key:
    name: str


@dataclass(frozen=True)
class Counted:
    """The parts after their BER length, as in a TLV."""

    parts: tuple["Part", ...]


@dataclass(frozen=True)
class Size:
    """The length of the parts in two bytes, without the parts."""

    parts: tuple["Part", ...]


@dataclass(frozen=True)
class AnyByte:
    pass


Part = Literal | Field | Key | Counted | Size | AnyByte


@dataclass(frozen=True)
class Command:
    """`statuses` are four hex digits or X each. With `open_end`, more may follow `returns`."""

    line: int
    verb: Verb
    header: bytes
    data: tuple[Part, ...] = ()
    le: int | None = None
    statuses: tuple[str, ...] = ("9000",)
    returns: tuple[Part, ...] | None = None
    open_end: bool = False

    @property
    def selects(self) -> bool:
        return self.verb is Verb.SEND and self.header[1] == 0xA4

    def uses(self, *kinds: type[Part]) -> bool:
        return any(isinstance(part, kinds) for part in self.leaves())

    def leaves(self) -> Iterator[Part]:
        return leaves(self.data + (self.returns or ()))


@dataclass(frozen=True)
class Mark:
    """The point of no return."""

    line: int


def leaves(parts: tuple[Part, ...]) -> Iterator[Part]:
    for part in parts:
        if isinstance(part, Counted | Size):
            yield from leaves(part.parts)
        else:
            yield part
