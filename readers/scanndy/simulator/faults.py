"""What can go wrong with a request, and when it does."""

from collections.abc import Callable
from dataclasses import dataclass

FAULTS = {
    "silent": "neither carries out the request nor answers",
    "drop": "carries it out and loses the answer",
    "late": "carries it out at once, and answers after the delay",
    "slow": "waits out the delay first, and later requests wait their turn",
    "duplicate": "answers twice",
    "corrupt": "changes one bit of the answer",
    "cut": "sends half of the answer",
    "wrong_length": "declares too great a length, as the manual's example does",
    "noise": "sends noise and a false header before the answer",
    "unsolicited": "sends keydata, bardata and rfiddata of its own before the answer",
    "crc_error": "answers error:crc",
    "error": "answers error",
    "absent": "sees no tag for this request",
    "locked": "has the tag refuse this request, if it is a write",
    "lying": "has the tag store other bytes, if it is a write",
    "forgetful": "has the tag store nothing, if it is a write",
    "remove": "takes the tag away for good, before the request",
    "swap": "puts a blank tag in its place, before the request",
}


@dataclass(eq=False)
class Fault:
    """Strikes requests that start with `on`: after `skip` of them, each `every`th, `times` times.

    `kind` is a name from FAULTS, or a function to call before the request is carried out.
    `times=None` lasts for ever.
    """

    kind: str | Callable[[], object]
    on: str = ""
    skip: int = 0
    every: int = 1
    times: int | None = 1
    delay: float = 3.0
    seen: int = 0
    struck: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.kind, str) and self.kind not in FAULTS:
            raise ValueError(f"there is no fault {self.kind}")

    @property
    def spent(self) -> bool:
        return self.struck == self.times

    def strikes(self, payload: bytes) -> bool:
        if self.spent or not payload.startswith(self.on.encode()):
            return False
        self.seen += 1
        if self.seen <= self.skip or (self.seen - self.skip) % self.every:
            return False
        self.struck += 1
        return True
