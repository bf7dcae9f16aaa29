"""A job's attempts against its host data, one product at a time."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from chipserver.journal.model import REPEAT, VERIFIED
from chipserver.journal.records import name_key
from chipserver.journal.view import (
    GOOD,
    IN_DOUBT,
    PAGE,
    REJECT,
    REWORK,
    UNDER_WAY,
    JournalView,
    Row,
)

DUPLICATED, NOT_MADE, RELEASED = "duplicated", "not yet made", "released"
UNKNOWN = "not in host data"
STATES = (GOOD, REWORK, REJECT, IN_DOUBT, DUPLICATED, NOT_MADE, UNDER_WAY, RELEASED, UNKNOWN)

_VERIFIED = "{0}.holds = 1 AND {0}.unfinished = 0 AND {0}.released IS NULL"
_SHARED_CHIPS = f"""SELECT a.product_key FROM journal_attempts a
    WHERE a.job_key = ? AND {_VERIFIED.format("a")} AND EXISTS (
        SELECT 1 FROM journal_attempts b WHERE b.chip = a.chip AND {_VERIFIED.format("b")}
        AND (b.product_key <> a.product_key OR b.job_key <> a.job_key))"""


class Product(NamedTuple):
    """The first of `states` is where the product stands now. `chips` are those that hold it."""

    product: str
    states: tuple[str, ...]
    attempts: int = 0
    chips: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def reconcile(view: JournalView, job: str, expected: Iterable[str] | None) -> Iterator[Product]:
    """Products with attempts, then the rest of `expected`, which is None without host data."""
    waiting = {name_key(product): product for product in expected or ()}
    sharing = {key for (key,) in view.query(_SHARED_CHIPS, [name_key(job)])}
    for key, rows in groupby(_by_product(view, job), lambda row: name_key(row.product)):
        product = _judge(list(rows), key in sharing)
        if waiting.pop(key, None) is None and expected is not None:
            product = product._replace(states=(*product.states, UNKNOWN))
        yield product
    for name in waiting.values():
        yield Product(name, (NOT_MADE,))


def _by_product(view: JournalView, job: str) -> Iterator[Row]:
    key, last = "", 0
    while True:
        page = view.rows(
            f"""a.job_key = ? AND a.product_key >= ? AND (a.product_key > ? OR a.id > ?)
            ORDER BY a.product_key, a.job_key, a.id LIMIT {PAGE}""",
            [name_key(job), key, key, last],
        )
        yield from page
        if len(page) < PAGE:
            return
        key, last = name_key(page[-1].product), page[-1].id


def _judge(rows: list[Row], shares_a_chip: bool) -> Product:
    current = [row for row in rows if row.release is None]
    states = [_where_it_stands(current)]
    chips = _chips_holding(current)
    notes = []
    if states[0] in (REWORK, REJECT):
        notes.append(f"code {current[-1].code}, {current[-1].message}")
    for row in rows:
        if row.state == IN_DOUBT:
            states.append(IN_DOUBT)
            notes.append(row.doubt_in_words())
    if len(chips) > 1:
        states.append(DUPLICATED)
        notes.append(f"it is on {len(chips)} chips")
    if shares_a_chip:
        states.append(DUPLICATED)
        notes.append("its chip was given another product too")
    for release in dict.fromkeys(row.release for row in rows if row.release):
        states.append(RELEASED)
        notes.append(f"released by {release.author}: {release.reason}")
    return Product(rows[0].product, tuple(dict.fromkeys(states)), len(rows), chips, tuple(notes))


def _where_it_stands(rows: list[Row]) -> str:
    """The machine sorts a chip by the last answer for it, and one good chip makes the product."""
    last_by_chip = {row.chip or row.id: row.state for row in rows}
    if GOOD in last_by_chip.values():
        return GOOD
    return rows[-1].state if rows else NOT_MADE


def _chips_holding(rows: list[Row]) -> tuple[str, ...]:
    """Without ids, every attempt that was not a mere repeat may have been another chip."""
    chips: dict[str | int, str] = {}
    for row in rows:
        if row.code is None:
            continue
        if row.code > 0:
            chips.pop(row.chip or row.id, None)
        elif VERIFIED in row.marks and (row.chip or REPEAT not in row.marks or not chips):
            chips[row.chip or row.id] = row.chip or "no id"
    return tuple(chips.values())
