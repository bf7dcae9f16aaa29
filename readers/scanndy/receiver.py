"""The decoder with its stall timer, for either end of the wire."""

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from readers.scanndy.codec import STALL_SECONDS, Damaged, Decoder, Frame

_LAST_LOOK_SECONDS = 0.01


class Receiver:
    def __init__(
        self, clock: IReactorTime, crc: bool, deliver: Callable[[Frame | Damaged], None]
    ) -> None:
        self.decoder = Decoder(crc)
        self._clock = clock
        self._deliver = deliver
        self._timer: IDelayedCall | None = None

    def feed(self, data: bytes) -> None:
        self._cancel_timer()
        packets = self.decoder.feed(data)
        if self.decoder.partial:
            self._timer = self._clock.callLater(STALL_SECONDS - _LAST_LOOK_SECONDS, self._last_look)
        self._hand_over(packets)

    def flush(self) -> None:
        """End an unfinished packet now."""
        self._cancel_timer()
        self._hand_over(self.decoder.stall())

    def clear(self) -> None:
        self._cancel_timer()
        self.decoder = Decoder(self.decoder.crc)

    def _last_look(self) -> None:
        # A reactor that was held up runs its timers before it reads what has come meanwhile.
        self._timer = self._clock.callLater(_LAST_LOOK_SECONDS, self.flush)

    def _hand_over(self, packets: list[Frame | Damaged]) -> None:
        decoder = self.decoder
        for packet in packets:
            if decoder is self.decoder:  # not once a delivery has ended the connection
                self._deliver(packet)

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
        self._timer = None
