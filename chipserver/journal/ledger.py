"""One transaction that appends records and keeps the derived tables in step."""

from collections import defaultdict
from typing import Any, NamedTuple

from chipserver.journal import schema
from chipserver.journal.records import MINUTE, Record, fate, link, name_key, standing
from chipserver.journal.store import Store

_ADD_RECORD = f"""INSERT INTO journal_records ({schema.RECORD_COLUMNS}, hash)
    VALUES ({"?, " * len(Record._fields)}?)"""
_ADD_ATTEMPT = """INSERT INTO journal_attempts
    (id, job_key, product_key, station_key, latest, chip, unfinished, holds, flagged)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"""
# Naming an indexed column rewrites its index even if the value stays, so the usual case does not.
_ADVANCE_ATTEMPT = "UPDATE journal_attempts SET latest = ?, unfinished = ?, holds = ? WHERE id = ?"
_RELABEL_ATTEMPT = "UPDATE journal_attempts SET chip = ?, flagged = ? WHERE id = ?"
_TALLY = """INSERT INTO journal_tallies AS t (job_key, station_key, minute, good, rework, reject)
    VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (job_key, station_key, minute) DO UPDATE SET
    good = t.good + excluded.good, rework = t.rework + excluded.rework,
    reject = t.reject + excluded.reject"""


class Keys(NamedTuple):
    job: str
    product: str
    station: str

    @classmethod
    def of(cls, job: str, product: str, station: str) -> "Keys":
        return cls(name_key(job), name_key(product), name_key(station))


class Ledger:
    """Holds the write lock from its creation until `commit`, or the store's `rollback`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        head = store.begin_writing()
        if len(head) != 1:
            raise schema.damaged(store, "its head is missing")
        schema.require_current(store, head[0][0])
        self.seq: int = head[0][1]
        self.hash: bytes = head[0][2]
        self.changed = False
        self._rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self._tallies: dict[tuple[str, str, int], list[int]] = {}

    def query(self, statement: str, parameters: tuple[Any, ...]) -> list[Any]:
        """Run a statement that sees all that was appended so far."""
        self._flush()
        return self._store.execute(statement, parameters)

    def append(self, record: Record) -> None:
        """Add a record, whose seq must be `self.seq + 1`."""
        self.seq, self.hash, self.changed = record.seq, link(self.hash, record), True
        self._rows[_ADD_RECORD].append((*record, self.hash))

    def advance(self, keys: Keys, previous: Record | None, record: Record) -> None:
        """Add an attempt's next record."""
        self.append(record)
        now = standing(record)
        if previous is None:
            self._rows[_ADD_ATTEMPT].append((record.attempt, *keys, *now))
        else:
            self._rows[_ADVANCE_ATTEMPT].append(
                (now.latest, now.unfinished, now.holds, record.attempt)
            )
            if (previous.chip, previous.duplicate) != (record.chip, record.duplicate):
                self._rows[_RELABEL_ATTEMPT].append((now.chip, now.flagged, record.attempt))
            self._tally(keys, previous, -1)
        self._tally(keys, record, 1)

    def commit(self) -> None:
        if self.changed:
            self._flush()
            if self._tallies:
                rows = [(*key, *counts) for key, counts in self._tallies.items()]
                self._store.execute_many(_TALLY, rows)
            self._store.execute("UPDATE journal_head SET seq = ?, hash = ?", (self.seq, self.hash))
        self._store.execute("COMMIT")

    def _tally(self, keys: Keys, record: Record, step: int) -> None:
        if record.code is not None:
            key = (keys.job, keys.station, record.time // MINUTE)
            self._tallies.setdefault(key, [0, 0, 0])[fate(record.code)] += step

    def _flush(self) -> None:
        for statement in (_ADD_RECORD, _ADD_ATTEMPT, _ADVANCE_ATTEMPT, _RELABEL_ATTEMPT):
            if rows := self._rows.pop(statement, None):
                self._store.execute_many(statement, rows)
