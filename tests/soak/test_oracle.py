"""The oracle's finer rules, each on both sides of its line."""

from types import SimpleNamespace

import pytest

from tests.soak.audit import disagreement
from tests.soak.chips import Chip
from tests.soak.layout import REPLY_TIMEOUT, STATIONS, Product
from tests.soak.oracle import Account, Oracle, Turn

PRODUCT = Product.of(1, STATIONS[0], 1)
TEXT = "BADGES0000001 SPECIMEN0000001"


class Reader:
    """Its chips' `part` is a set of what is true of them."""

    def is_right(self, chip):
        return "right" in chip.part

    def is_locked(self, chip):
        return "locked" in chip.part

    is_finished = is_locked


def failed_checks(code, state="", turn=None, text=TEXT, **facts):
    chip = Chip(set(state.split()), "A1", PRODUCT, "N1", **{"shots": 1, **facts})
    reader, oracle = Reader(), Oracle(0)
    reader.chip = chip
    lane = SimpleNamespace(
        floor=SimpleNamespace(kills_to_come=False),
        product=PRODUCT,
        reader=reader,
        dispenser=True,
        marker=SimpleNamespace(text=text),
        turn=Turn(0, [chip], **(turn or {})),
    )
    oracle.written(lane, SimpleNamespace(code=code, message=""))
    return " ".join(oracle.violations)


@pytest.mark.parametrize(
    ("code", "state", "facts", "failed"),
    [
        (0, "right locked", {}, ""),
        (0, "locked", {}, "good"),
        (0, "right", {}, "good"),
        (0, "right locked", {"shots": 0}, "dispense"),
        (0, "right locked", {"text": "BADGES0000000 SPECIMEN0000000"}, "marker"),
        (1, "", {}, "reject"),
        (1, "", {"defect": "lying"}, ""),
        (3, "right", {}, "reject"),
        (3, "right", {"lock_in_doubt": True}, ""),
        (2, "right", {"lock_in_doubt": True}, "reject"),
        (3, "right", {"was_right": True, "turn": {"upset": True}}, ""),
        (3, "", {"turn": {"upset": True}}, "reject"),
        (2, "right locked", {"passed": True}, "reject"),
        (-8, "locked", {"defect": "locked", "turn": {"wrote": True}}, "rework"),
        (-2, "locked", {"defect": "locked"}, ""),
        (-8, "", {"defect": "locked", "turn": {"wrote": True, "longest_pause": REPLY_TIMEOUT}}, ""),
        (-8, "right locked", {"turn": {"locking": True}}, "rework"),
        (-12, "right locked", {"turn": {"locking": True}}, ""),
        (-12, "right", {"turn": {"locking": True}}, "rework"),
    ],
)
def test_an_answer_is_judged_by_the_chip(code, state, facts, failed):
    assert failed_checks(code, state, **facts) == failed


def row(code, chip="A1", marks=("written",), message=""):
    return {"code": code, "chip": chip, "marks": marks, "message": message}


GOOD = {"heard": ((0, "A1"),), "right": ("A1",), "written": ("A1",)}


@pytest.mark.parametrize(
    ("account", "rows", "words"),
    [
        (GOOD, [], "are not among"),
        (GOOD, [row(0, "B2")], "are not among"),
        (GOOD, [row(-8), row(0)], "no command was answered"),
        ({**GOOD, "unheard": 1}, [row(None), row(0)], "has no outcome"),
        ({**GOOD, "unheard": 1}, [row(0, "B2"), row(0)], "never held the data"),
        (GOOD, [row(0, marks=())], "no record of that"),
        (GOOD, [row(0, message="SPECIMEN0000001")], "holder data"),
    ],
)
def test_a_journal_that_disagrees(account, rows, words):
    assert words in disagreement(Account(**account), rows)


def test_a_journal_that_agrees():
    assert disagreement(Account(**GOOD), [row(0)]) is None
    assert disagreement(Account(**GOOD, unheard=1, in_doubt=1), [row(None), row(0)]) is None
