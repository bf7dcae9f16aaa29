"""The journal's tables, and the way from each format version to the next."""

from chipserver.journal.records import GENESIS, Record
from chipserver.journal.store import Store, Unusable

# Only journal_records is evidence. The other tables are derived from it, to make look-ups cheap.
_VERSION_1 = (
    """CREATE TABLE journal_head (
        format INTEGER NOT NULL, seq {integer} NOT NULL, hash {bytes} NOT NULL)""",
    """CREATE TABLE journal_records (
        seq {integer} PRIMARY KEY, kind TEXT NOT NULL, attempt {integer}, run {integer} NOT NULL,
        time {integer} NOT NULL, elapsed {integer} NOT NULL,
        station TEXT NOT NULL, reader {integer} NOT NULL, job TEXT NOT NULL, product TEXT NOT NULL,
        chip TEXT, digest TEXT, marks TEXT NOT NULL, duplicate TEXT, code INTEGER, message TEXT,
        author TEXT, hash {bytes} NOT NULL)""",
    """CREATE TABLE journal_attempts (
        id {integer} PRIMARY KEY, job_key {key} NOT NULL, product_key {key} NOT NULL,
        station_key {key} NOT NULL, latest {integer} NOT NULL, chip {key},
        unfinished INTEGER NOT NULL, holds INTEGER NOT NULL, flagged INTEGER NOT NULL,
        released {integer})""",
    "CREATE INDEX journal_by_product ON journal_attempts (product_key, job_key)",
    """CREATE INDEX journal_by_chip ON journal_attempts (chip, product_key, job_key)
        WHERE chip IS NOT NULL""",
    "CREATE INDEX journal_unfinished ON journal_attempts (id) WHERE unfinished = 1",
    "CREATE INDEX journal_flagged ON journal_attempts (id) WHERE flagged = 1",
    """CREATE TABLE journal_tallies (
        job_key {key} NOT NULL, station_key {key} NOT NULL, minute {integer} NOT NULL,
        good {integer} NOT NULL, rework {integer} NOT NULL, reject {integer} NOT NULL,
        PRIMARY KEY (job_key, station_key, minute)) {clustered}""",
    "CREATE INDEX journal_by_minute ON journal_tallies (minute)",
)

# Entry n leads from version n to n + 1. A released entry never changes, and none rewrites a record.
MIGRATIONS: list[tuple[str, ...]] = [_VERSION_1]

RECORD_COLUMNS = ", ".join(Record._fields)


def current() -> int:
    return len(MIGRATIONS)


def stored_version(store: Store) -> int:
    rows = store.execute("SELECT format FROM journal_head")
    if len(rows) != 1 or not isinstance(rows[0][0], int) or rows[0][0] < 1:
        raise damaged(store, "its format version is missing")
    refuse_newer(store, rows[0][0])
    return rows[0][0]


def refuse_newer(store: Store, version: int) -> None:
    if version > current():
        raise Unusable(
            f"the journal is newer than this chipserver (format {version}, not {current()}); "
            f"upgrade chipserver to use {store.name}"
        )


def require_current(store: Store, version: int) -> None:
    refuse_newer(store, version)
    if version < current():
        raise Unusable(
            f"the journal has the older format {version}; "
            f"start the daemon once to upgrade {store.name}"
        )


def require_tables(store: Store) -> None:
    store.execute(f"SELECT {RECORD_COLUMNS}, hash FROM journal_records LIMIT 0")
    store.execute("SELECT 1 FROM journal_attempts, journal_tallies LIMIT 0")


def upgrade(store: Store, version: int) -> None:
    """Bring the journal from `version` (0 for none) up to date, in the caller's transaction."""
    for statements in MIGRATIONS[version:]:
        for statement in statements:
            store.execute(statement.format_map(store.DIALECT))
    if version == 0:
        store.execute("INSERT INTO journal_head (format, seq, hash) VALUES (0, 0, ?)", (GENESIS,))
    store.execute("UPDATE journal_head SET format = ?", (current(),))


def damaged(store: Store, how: str) -> Unusable:
    return Unusable(
        f"the journal is damaged ({how}); restore {store.name} from a backup, or move it aside"
    )


def absent(store: Store) -> Unusable:
    return Unusable(
        f"there is no journal in {store.name}; the daemon creates it at its first start"
    )
