"""Whether an attempt is a duplicate, and what was done to its chip before."""

from typing import NamedTuple

from chipserver.journal.ledger import Keys, Ledger
from chipserver.journal.model import BEGUN, DONE, NOT_DONE, Admission, Earlier, Start
from chipserver.journal.records import chip_key, split_marks

_OWN, _OTHER_CHIP, _OTHER_PRODUCT = range(3)


class _Found(NamedTuple):
    relation: int
    id: int
    holds: int
    released: int | None
    job: str
    product: str
    chip: str | None
    digest: str | None
    marks: str
    code: int | None


def _select(relation: int, where: str, limit: str = "") -> str:
    return f"""SELECT * FROM (
        SELECT {relation} AS relation, a.id, a.holds, a.released,
            r.job, r.product, r.chip, r.digest, r.marks, r.code
        FROM journal_attempts a JOIN journal_records r ON r.seq = a.latest
        WHERE {where} {limit}) AS found"""


_PRODUCT = "a.product_key = ? AND a.job_key = ?"
_HOLDS = "a.holds = 1 AND a.released IS NULL"
_DESTROYED = """EXISTS (
    SELECT 1 FROM journal_attempts b JOIN journal_records s ON s.seq = b.latest
    WHERE b.chip = a.chip AND b.product_key = a.product_key AND b.job_key = a.job_key
        AND b.id > a.id AND s.code > 0)"""
_ON_CHIP = _select(_OWN, f"a.chip = ? AND {_PRODUCT} AND r.digest IS NOT NULL")
_WITHOUT_ID = _select(
    _OWN, f"{_PRODUCT} AND a.chip IS NULL AND a.released IS NULL AND r.digest IS NOT NULL"
)
# One witness is enough, so a product or a chip with a long history costs no more than another.
_ELSEWHERE = _select(_OTHER_CHIP, f"{_PRODUCT} AND {_HOLDS} AND NOT {_DESTROYED}", "LIMIT 1")
_OCCUPIED = _select(_OTHER_PRODUCT, f"a.chip = ? AND {_HOLDS}", "LIMIT 1")
_ALL_THREE = f"{_ON_CHIP} UNION ALL {_ELSEWHERE} UNION ALL {_OCCUPIED}"


def admit(ledger: Ledger, keys: Keys, start: Start, digest: str) -> Admission:
    product, chip = (keys.product, keys.job), chip_key(start.chip)
    if chip is not None:
        found = _find(ledger, _ALL_THREE, (chip, *product, *product, chip))
    else:
        found = _find(ledger, _WITHOUT_ID if start.same_chip else _ELSEWHERE, product)
    own = [each for each in found if each.relation == _OWN]
    others = found[len(own) :]
    earlier = tuple(_earlier(each, digest) for each in own)
    repeated = start.same_chip or any(each.holds and not each.released for each in own)
    if repeated or not others or start.duplicates == "allow":
        return Admission(earlier=earlier)
    return Admission(_in_words(others[0]), start.duplicates == "refuse", earlier)


def earlier_without_id(ledger: Ledger, keys: Keys, digest: str) -> tuple[Earlier, ...]:
    found = _find(ledger, _WITHOUT_ID, (keys.product, keys.job))
    return tuple(_earlier(each, digest) for each in found)


def _find(ledger: Ledger, statement: str, parameters: tuple[str, ...]) -> list[_Found]:
    return sorted(map(_Found._make, ledger.query(statement, parameters)))


def _earlier(found: _Found, digest: str) -> Earlier:
    marks = split_marks(found.marks)
    if found.released:
        # Whoever released the product has looked at the shot in doubt. What is known stays.
        marks = tuple(mark for mark in marks if not _shot_in_doubt(mark, marks))
    return Earlier(found.digest == digest, marks, found.code)


def _shot_in_doubt(mark: str, marks: tuple[str, ...]) -> bool:
    device = mark.removeprefix(BEGUN)
    return mark.startswith(BEGUN) and DONE + device not in marks and NOT_DONE + device not in marks


def _in_words(other: _Found) -> str:
    unknown = other.code is None
    source = f"attempt {other.id}" + (", under way or in doubt" if unknown else "")
    if other.relation == _OTHER_CHIP:
        chip = f"chip {other.chip}" if other.chip else "a chip with no id"
        stands = "may already be" if unknown else "is already"
        return f"product {other.product} {stands} on {chip} ({source})"
    job = f" of job {other.job}" if other.job else ""
    holds = "may already hold" if unknown else "already holds"
    return f"this chip {holds} product {other.product}{job} ({source})"
