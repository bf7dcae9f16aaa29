"""What can go wrong, and with which requests."""

from dataclasses import dataclass

from readers.fastech.codec import FrameType

# Each fault, with the one frame type that it can apply to, if there is only one.
FAULTS: dict[str, FrameType | None] = {
    "deaf": None,
    "silent": None,
    "late": None,
    "duplicate": None,
    "late_duplicate": None,
    "noise": None,
    "trickle": None,
    "wrong_checksum": None,
    "wrong_count": None,
    "wrong_type": None,
    "wrong_address": FrameType.READ_MEMORY,
    "hang_up_before": None,
    "hang_up_instead": None,
    "hang_up_after": None,
    "lying": None,
    "locked": FrameType.WRITE_FLASH,
    "corrupting": FrameType.WRITE_FLASH,
    "jammed": FrameType.START_DISPENSING,
    "failing_shot": FrameType.START_DISPENSING,
}


@dataclass
class Fault:
    """Of the requests of type `on`, spares `skip`, then strikes one in `every`, `times` times.

    With `times` None it lasts.
    """

    kind: str
    on: int | None = None
    skip: int = 0
    times: int | None = 1
    every: int = 1

    def __post_init__(self) -> None:
        only = FAULTS[self.kind]
        if only is not None:
            if self.on not in (None, only):
                raise ValueError(f"{self.kind} applies only to frame type 0x{only:02X}")
            self.on = only

    def strikes(self, frame_type: int) -> bool:
        if self.on not in (None, frame_type):
            return False
        if self.skip:
            self.skip -= 1
            return False
        self.skip = self.every - 1
        if self.times is not None:
            self.times -= 1
        return True
