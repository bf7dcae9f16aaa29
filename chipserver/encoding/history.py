"""What a product's earlier attempts say about the chip now on the reader."""

from collections.abc import Sequence
from dataclasses import dataclass

from chipserver.journal import model
from chipserver.journal.model import Earlier


def _passed_no_return(attempt: Earlier) -> bool:
    """The mark comes just before the step, so a rework that never verified stopped short of it."""
    stopped_short = attempt.code is not None and attempt.code < 0
    return model.IRREVERSIBLE in attempt.marks and (
        model.VERIFIED in attempt.marks or not stopped_short
    )


def _may_have_written(attempt: Earlier) -> bool:
    if model.HELD in attempt.marks or model.REPEAT in attempt.marks:
        return False
    return attempt.code is None or (attempt.code <= 0 and model.WRITTEN in attempt.marks)


@dataclass(frozen=True)
class History:
    """`mixed` says that the attempts may have been on more than one chip."""

    attempts: Sequence[Earlier] = ()
    mixed: bool = False

    def of_any_chip(self, locked: bool) -> "History":
        """For a chip with no id that holds the data: any of the attempts may have made it."""
        makers = [
            each
            for each in self.attempts
            if (model.IRREVERSIBLE in each.marks if locked else _may_have_written(each))
        ]
        return History(self.attempts, len(makers) > 1)

    @property
    def rewrite_broke_off(self) -> bool:
        """A chip that held the data may have lost it since, and so look like a blank."""
        return any(
            model.HELD in each.marks
            and model.VERIFIED not in each.marks
            and (each.code is None or model.WRITTEN in each.marks)
            for each in self.attempts
        )

    @property
    def finished(self) -> bool:
        """A chip was completed with the very data that is to be written now."""
        return any(each.same_data and model.VERIFIED in each.marks for each in self.attempts)

    @property
    def locked(self) -> bool:
        """A chip went through a step that cannot be undone, and on to the end."""
        return any(_passed_no_return(e) and model.VERIFIED in e.marks for e in self.attempts)

    @property
    def spoilt(self) -> bool:
        """A step that cannot be undone failed, or its outcome is unknown."""
        return any(_passed_no_return(e) and model.VERIFIED not in e.marks for e in self.attempts)

    @property
    def left_unfinished(self) -> bool:
        """Some chip may hold the data without having been finished."""
        return any(
            each.same_data
            and (each.code is None or (each.code < 0 and model.WRITTEN in each.marks))
            and model.VERIFIED not in each.marks
            and not _passed_no_return(each)
            for each in self.attempts
        )

    def action(self, device: str) -> str | None:
        """Return DONE if the device has acted, BEGUN if that is in doubt, else None."""
        states = (model.BEGUN, model.DONE, model.NOT_DONE)
        marks = {state + device.casefold(): state for state in states}
        last = {
            next((marks[mark] for mark in reversed(each.marks) if mark in marks), None)
            for each in self.attempts
        }
        found = next((state for state in (model.DONE, model.BEGUN) if state in last), None)
        return model.BEGUN if found and self.mixed else found
