"""A durable record of every attempt to encode a chip. docs/journal.md describes it."""

from chipserver.journal.attempts import Attempt, Journal
from chipserver.journal.model import (
    BEGUN,
    DONE,
    IRREVERSIBLE,
    NOT_DONE,
    REPEAT,
    VERIFIED,
    WRITTEN,
    Admission,
    Earlier,
    Start,
    Subject,
)
from chipserver.journal.view import Counts, Filter, JournalView, Newest, Row

__all__ = [
    "BEGUN",
    "DONE",
    "IRREVERSIBLE",
    "NOT_DONE",
    "REPEAT",
    "VERIFIED",
    "WRITTEN",
    "Admission",
    "Attempt",
    "Counts",
    "Earlier",
    "Filter",
    "Journal",
    "JournalView",
    "Newest",
    "Row",
    "Start",
    "Subject",
]
