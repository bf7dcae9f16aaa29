"""What the daemon tells the journal about an attempt, and what it learns in return."""

from dataclasses import dataclass, field

# Marks say how far an attempt got. They are stored, so their spelling is part of the format.
WRITTEN = "written"  # a write was begun: the chip may hold some or all of the data
IRREVERSIBLE = "irreversible"  # a script's point of no return was reached
VERIFIED = "verified"  # the chip was read back equal and every script ran to its end
HELD = "held"  # a chip with no id held the finished product before this attempt
REPEAT = "repeat"  # the chip was complete already and was only read back
# Followed by the name of a device whose action must not be repeated:
BEGUN = "begun:"
DONE = "done:"
NOT_DONE = "not-done:"


@dataclass(frozen=True)
class Subject:
    """Whose attempt it is. `job` has / between its parts, and is empty for host_data itself."""

    station: str
    reader: int
    job: str
    product: str


@dataclass(frozen=True)
class Start:
    """An attempt that is about to touch a chip.

    `chip` is the id in upper-case hex, or None without a stable one. `content` stands for the
    data (a SHA-256); the journal stores it only keyed. `same_chip` says that a chip without an id
    was found to hold this product already. `duplicates` is warn, refuse or allow.
    """

    subject: Subject
    chip: str | None
    content: bytes = field(repr=False)
    duplicates: str
    same_chip: bool = False


@dataclass(frozen=True)
class Earlier:
    """An earlier attempt at the same job and product. `code` is None if it is in doubt."""

    same_data: bool
    marks: tuple[str, ...]
    code: int | None


@dataclass(frozen=True)
class Admission:
    """The journal's answer to a start.

    `duplicate` says in words what this attempt duplicates. If `refused`, the chip must not be
    touched. `earlier` holds the product's attempts on this same chip, oldest first.
    """

    duplicate: str | None = None
    refused: bool = False
    earlier: tuple[Earlier, ...] = ()
