"""Judges each answer by what the simulators hold and have seen.

No verdict depends on the machine's speed, but the one on the deadline: where a timeout could
explain an answer, the oracle looks for evidence that there was none.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from tests.soak.layout import FAILURE_TEXT, IN_GOOD_TIME, REPLY_TIMEOUT, TIMEOUT

CHECKS = {
    "good": "0 only for a chip with the right bytes, and locked if it should be",
    "reject": "no reject for a healthy chip that can be programmed, or a finished one",
    "rework": "no rework for a chip that has shown itself locked or bad",
    "answer": "one acknowledgement and one ready message, and no line stuck",
    "deadline": "the ready message within the timeout",
    "journal": "the journal agrees with the answers and the chips",
    "dispense": "one shot for a good chip, never two, and none for a bad one",
    "lock": "no chip locked twice",
    "marker": "the product's text after 0, and the failure text after a failure",
    "number": "a number is that of the item in place",
    "descriptors": "no descriptor leaked",
    "threads": "no thread leaked",
    "timers": "no timer leaked",
    "log": "no traceback and no holder data in the log, and a clean end",
}
EXAMPLES_KEPT = 10
_READY = re.compile(rb"ErrorCode=-?\d+\r(ErrorMessage=[^\r:]+|ReadNumber=[^\r:]+\r)")
# Past the point of no return, only these say that the chip is good and locked.
_GOOD_BUT_REWORK = (-9, -12)


@dataclass
class Turn:
    """What happened at a lane during one command.

    `chips` were in place. It `overlapped` with an earlier command, `overran` into the timeout, or
    was `upset` by the death of the daemon or of pcscd. `struck` are the devices that had a fault.
    """

    began: float
    chips: list = field(default_factory=list)
    overlapped: bool = False
    overran: bool = False
    upset: bool = False
    wrote: bool = False
    locking: bool = False
    struck: set = field(default_factory=set)
    longest_pause: float = 0
    _latest: float = 0

    def tick(self, now):
        self.longest_pause = max(self.longest_pause, now - max(self._latest, self.began))
        self._latest = now

    @property
    def alone(self):
        return not (self.overlapped or self.upset)

    def is_clean(self, reader):
        """A timeout spans the pause before its request and the one after, so one would be long."""
        prompt = self.longest_pause < REPLY_TIMEOUT / 2 and self._latest - self.began < IN_GOOD_TIME
        return self.alone and prompt and reader not in self.struck


@dataclass(slots=True)
class Account:
    """What the journal must say of a product. Chips are known by id, or as None."""

    heard: tuple = ()
    unheard: int = 0
    in_doubt: int = 0
    right: tuple = ()
    written: tuple = ()


class Oracle:
    """`judged` counts how often each check was applied, and `violations` how often it failed."""

    def __init__(self, grace):
        self.judged = Counter()
        self.violations = Counter()
        self.examples = defaultdict(list)
        self.codes = defaultdict(Counter)
        self.accounts = defaultdict(Account)
        self.slowest = 0
        self._grace = grace

    def require(self, check, holds, problem, lane=None):
        self.judged[check] += 1
        if not holds:
            self.violations[check] += 1
            if len(self.examples[check]) < EXAMPLES_KEPT:
                whose = f"{lane} {lane.product and lane.product.name}: " if lane else ""
                self.examples[check].append(whose + problem)
        return holds

    def answered(self, lane, line, answer, seconds):
        """Return whether this is an answer to the command at all."""
        label = " ".join(line.split()[:2]).encode()
        head, _, rest = (answer.ready if answer else b"").partition(b":")
        proper = head == label + b"_READY" and answer.acknowledgement == label
        proper = proper and _READY.fullmatch(rest) is not None
        if self.require("answer", proper, f"{line} got {answer} after {seconds:.2f} s", lane):
            self.codes[line.split()[0]][answer.code] += 1
            self.slowest = max(self.slowest, seconds)
            in_time = seconds <= TIMEOUT + self._grace
            self.require("deadline", in_time, f"{line} took {seconds:.2f} s", lane)
        return proper

    def unasked(self, lane, line):
        self.require("answer", False, f"{line} came unasked", lane)

    def stuck(self, lane):
        self.require(
            "answer", False, "the product cannot be made, though the faults are over", lane
        )

    def unheard(self, lane):
        self.accounts[lane.product.name].unheard += 1

    def read(self, lane, answer):
        if answer is not None and answer.code == 0:
            chips = lane.turn.chips
            numbers = [chip.number if lane.camera else chip.id for chip in chips]
            self.require("number", answer.number in numbers, f"{answer.number} for {numbers}", lane)

    def written(self, lane, answer):
        turn, chip, account = lane.turn, lane.reader.chip, self.accounts[lane.product.name]
        if turn.upset or turn.overran:
            # The journal's mark comes before the lock command, which may then never be sent.
            for each in turn.chips:
                each.lock_in_doubt |= each.was_right
        if turn.upset:
            account.in_doubt += 1 + turn.overlapped
        # At the timeout a failure is reported before the journal has it, so a kill may lose it.
        if answer is None or (turn.overran and answer.code and lane.floor.kills_to_come):
            account.unheard += 1
            account.in_doubt += answer is not None
        else:
            account.heard += ((answer.code, None if answer.code else chip.id),)
        if answer is None:
            return
        told = f"{answer.code} ({answer.message}) for {chip.defect or 'healthy'} chip {chip.id}"
        if answer.code == 0:
            self._good(lane, chip, told)
        elif answer.code > 0:
            self.require("reject", self._deserves_reject(lane, chip, answer.code), told, lane)
        if chip.defect and turn.wrote and turn.is_clean(lane.reader):
            self.require("rework", answer.code >= 0, told, lane)
        if turn.locking and turn.alone:
            known_good = answer.code in _GOOD_BUT_REWORK and lane.reader.is_finished(chip)
            self.require("rework", answer.code >= 0 or known_good, f"{told}, past the lock", lane)

    def shot(self, reader):
        chip, lane = reader.chip, reader.lane
        chip.shots += 1
        self.require("dispense", chip.shots == 1, f"shot {chip.shots} on chip {chip.id}", lane)
        self.require("dispense", reader.is_right(chip), f"a shot on bad chip {chip.id}", lane)

    def marked_after_failure(self, lane, answer):
        text = lane.marker.text
        self.require("marker", text == FAILURE_TEXT, f"{text!r} after {answer.ready}", lane)

    def close(self, lane):
        """The lane has done with its product."""
        account = self.accounts[lane.product.name]
        account.right = tuple(chip.id for chip in lane.chips if chip.was_right)
        # A stranger may get one chunk before anyone can know that it is there.
        account.written = tuple(c.id for c in lane.chips if c.written and not c.stranger)
        for chip in lane.chips:
            if chip.locks:
                self.require("lock", chip.locks == 1, f"{chip.locks} times on {chip.id}", lane)

    def _good(self, lane, chip, told):
        reader, product = lane.reader, lane.product
        chip.passed = True
        if self.require("good", reader.is_right(chip), f"{told}, with wrong bytes", lane):
            chip.was_right = True
            self.require("good", reader.is_finished(chip), f"{told}, which is not locked", lane)
        if lane.dispenser:
            self.require("dispense", chip.shots > 0, f"{told}, which had no shot", lane)
        if lane.marker:
            text = lane.marker.text
            right = text == f"{product.name} {product.holder.decode()}"
            self.require("marker", right, f"{text!r} after 0", lane)

    def _deserves_reject(self, lane, chip, code):
        reader, turn = lane.reader, lane.turn
        if chip.passed and turn.is_clean(reader):
            return False
        if chip.defect or reader.is_locked(chip):
            return True
        return code == 3 and any(each.lock_in_doubt for each in turn.chips)
