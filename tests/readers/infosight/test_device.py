"""The marker on a fake clock."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from zope.interface.verify import verifyObject

from readers.errors import (
    BadAnswer,
    DeviceError,
    DeviceFault,
    Expired,
    LinkDown,
    NoAnswer,
    OutOfRange,
)
from readers.infosight.codec import XOFF, XON, Request
from readers.infosight.device import Marker
from readers.infosight.settings import MarkerSettings
from readers.infosight.simulator import FAULTS, SimulatedMarker
from readers.interfaces import Context, IAfterDevice
from readers.links import SerialAddress, TcpAddress
from tests.support.infosight_wire import Wire

ABC123 = b"\x011\x02ABC123\x03141\r"
ACK = b"\x011\x06\x02\x03049\r"
NAK = b"\x011\x15\x02\x03049\r"
STATUS = b"\x01S\x02\x03083\r"
STATUS_ACK = b"\x01S\x06\x020000\x03019\r"


class Bench(Wire):
    def __init__(self, simulated=True, **keys):
        super().__init__()
        self.far = SimulatedMarker(self.clock)
        self.device = self.far.protocol if simulated else None
        keys = {"link": TcpAddress("127.0.0.1", 1), "failure_text": "REJECT", **keys}
        self.marker = Marker(MarkerSettings(**keys), Context(self.clock, "marker"), self.open)
        self.marker.start()

    def run(self, text, seconds=30):
        return self.begin(self.marker.run(text, self.deadline(seconds)))

    def mark(self, text, seconds=30):
        return self.finish(self.run(text, seconds))

    def fails(self, error, work, match=None):
        """Return how long the failure took."""
        start = self.clock.seconds()
        with pytest.raises(error, match=match) as caught:
            self.finish(work)
        assert "SPECIMEN" not in str(caught.value)
        return self.clock.seconds() - start

    @property
    def heard(self):
        return [request.kind + request.data for request in self.far.requests]


def test_it_is_a_repeatable_after_device():
    marker = Bench(text="{serial}").marker
    assert verifyObject(IAfterDevice, marker)
    assert (marker.repeatable, marker.template) == (True, "{serial}")


def test_the_manuals_exchange():
    bench = Bench(simulated=False)
    running = bench.run("ABC123")
    assert bench.sent == [(0, ABC123)]
    assert not running.done
    bench.receive(ACK)
    running.result()


def test_silence_is_four_tries_three_seconds_apart():
    bench = Bench(simulated=False)
    assert bench.fails(NoAnswer, bench.run("ABC123"), "4 tries") == 12
    assert bench.sent == [(0, ABC123), (3, ABC123), (6, ABC123), (9, ABC123)]
    assert not bench.marker.health().up


@pytest.mark.parametrize("reply", [NAK, ACK.replace(b"049", b"048"), STATUS_ACK])
def test_a_nak_or_bad_reply_is_resent_at_once(reply):
    bench = Bench(simulated=False)
    running = bench.run("ABC123")
    for _ in range(3):
        bench.receive(reply)
    assert bench.sent == [(0, ABC123)] * 4
    bench.receive(ACK)
    running.result()


@pytest.mark.parametrize("fault", ["nak", "corrupt"])
def test_there_is_no_fifth_try(fault):
    bench = Bench()
    bench.far.fault = fault
    bench.fails(BadAnswer, bench.run("SPECIMEN"), "baud rate")
    assert bench.heard == ["1SPECIMEN"] * 4


def test_a_slow_serial_line_gets_the_time_to_send():
    bench = Bench(simulated=False, link=SerialAddress("/dev/ttyS1"), baud=1200)
    bench.run("x" * 592)
    bench.wait(9)
    assert [time for time, _ in bench.sent] == [0, 8]


def test_without_bcc():
    bench = Bench(bcc=False)
    bench.mark("ABC123")
    assert bench.sent == [(0, b"\x011\x02ABC123\x03\r")]


def test_the_buffer_is_assigned_before_every_text():
    bench = Bench(buffer=7)
    bench.mark("ONE")
    bench.far.assigned = 1
    bench.finish(bench.marker.item_failed())
    assert bench.heard == ["A7", "1ONE", "A7", "1REJECT"]


def test_a_refused_buffer_gets_no_text():
    bench = Bench(buffer=7)
    del bench.far.buffers[7]
    bench.fails(DeviceFault, bench.run("SPECIMEN"), "refuses buffer 7")
    assert bench.heard == ["A7"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("SPECIMEN\r", "control character at position 9"),
        ("SPECIMENÄ", "letter outside ASCII at position 9"),
        ("SPECIMEN123", "11 characters"),
    ],
)
def test_check_names_the_cause_and_not_the_text(text, cause):
    with pytest.raises(OutOfRange, match=cause) as caught:
        Bench(max_length=10).marker.check(text)
    assert "SPECIMEN" not in str(caught.value)


def test_a_masked_status_bit_is_a_fault_until_it_clears():
    bench = Bench(status_mask=(0, 0x14))
    bench.far.status = (9999, 0x0B)
    bench.mark("ONE")
    bench.far.status = (0, 0x13)
    bench.fails(DeviceFault, bench.run("SPECIMEN"), "0x0010 in status word 2")
    bench.fails(DeviceFault, bench.marker.probe())
    bench.finish(bench.marker.item_failed())
    assert (bench.far.text, bench.marker.health().up) == ("REJECT", False)
    bench.far.status = (0, 0)
    bench.wait(1)
    assert bench.marker.health().up


@pytest.mark.parametrize("answer", ["0000", "", "READY"])
def test_a_status_that_the_mask_cannot_be_applied_to_is_not_good(answer):
    bench = Bench(status_mask=(0, 1))
    bench.far.custom["S"] = answer
    bench.fails(BadAnswer, bench.run("SPECIMEN"))


def test_probe_changes_nothing_and_without_a_mask_takes_any_status():
    bench = Bench(buffer=2)
    bench.far.custom["S"] = ""
    bench.finish(bench.marker.probe())
    bench.wait(60)
    assert bench.heard == ["S"]


def test_a_late_ack_is_not_taken_for_the_next_text():
    bench = Bench(simulated=False)
    first = bench.run("ONE")
    bench.wait(4)
    bench.receive(ACK)
    first.result()
    second = bench.run("ABC123")
    bench.receive(ACK)
    assert not second.done
    assert bench.sent[-1] == (4, STATUS)
    bench.receive(STATUS_ACK)
    assert bench.sent[-1] == (4, ABC123)
    assert not second.done
    bench.receive(ACK)
    second.result()


def test_a_doubled_ack_is_not_taken_for_a_waiting_text():
    bench = Bench(simulated=False)
    first, second = bench.run("ONE"), bench.run("TWO")
    bench.receive(ACK + ACK + ACK[:4])
    bench.receive(ACK[4:])
    assert (first.done, second.done) == (True, False)


def test_no_try_begins_after_the_deadline():
    bench = Bench(simulated=False)
    bench.fails(Expired, bench.run("ABC123", seconds=5))
    assert [time for time, _ in bench.sent] == [0, 3]


@pytest.mark.parametrize("fault", ["drop", "late"])
def test_the_failure_text_overtakes_a_run_that_is_out_of_time(fault):
    bench = Bench()
    bench.far.lateness = 5
    bench.far.next_faults += [fault, fault]
    running = bench.run("SPECIMEN", seconds=4)
    bench.wait(4)
    failing = bench.begin(bench.marker.item_failed())
    assert bench.far.text == "REJECT"
    bench.fails(Expired, running)
    bench.finish(failing)
    bench.wait(60)
    assert bench.far.text == "REJECT"


def test_one_readers_failure_waits_for_anothers_text():
    bench = Bench(shared=True, buffer=2, status_mask=(1,))
    bench.far.lateness = 1
    bench.far.fault = "late"
    calls = [bench.run("ONE"), bench.begin(bench.marker.item_failed()), bench.run("TWO")]
    for call in calls:
        bench.finish(call)
    assert bench.heard == ["A2", "1ONE", "S", "A2", "1REJECT", "A2", "1TWO", "S"]


def down(**keys):
    bench = Bench(**keys)
    bench.mark("EARLIER")
    bench.far.fault = "deaf"
    bench.fails(NoAnswer, bench.run("SPECIMEN"))
    assert bench.fails(LinkDown, bench.marker.item_failed()) == 0
    return bench


@pytest.mark.parametrize("buffer", [None, 3])
@pytest.mark.parametrize("pause", [0, 1, 3.2, 100])
def test_a_marker_that_is_down_costs_an_item_one_timeout(buffer, pause):
    bench = down(buffer=buffer)
    bench.wait(pause)
    assert bench.fails(NoAnswer, bench.run("SPECIMEN")) == pytest.approx(3)
    assert bench.fails(LinkDown, bench.marker.item_failed()) == 0


@pytest.mark.parametrize("buffer", [None, 3])
def test_a_marker_that_returns_gets_the_failure_text_unasked(buffer):
    bench = down(buffer=buffer)
    bench.wait(600)
    assert bench.far.text == "EARLIER"
    assert bench.marker.health().counters["failure_text_due"] == 1
    bench.far.fault = None
    bench.wait(3.5)
    assert (bench.far.text, bench.marker.health().up) == ("REJECT", True)
    sent = len(bench.sent)
    bench.wait(600)
    assert len(bench.sent) == sent


def test_the_first_item_after_its_return_is_good_and_keeps_its_text():
    bench = down()
    bench.wait(20)
    bench.far.fault = None
    assert bench.run("NEXT").result() is None
    bench.wait(60)
    assert bench.far.text == "NEXT"


def test_a_marker_that_hears_but_is_not_heard_gets_the_failure_text():
    bench = Bench()
    bench.far.fault = "drop"
    bench.fails(NoAnswer, bench.run("SPECIMEN"))
    bench.fails(LinkDown, bench.marker.item_failed())
    assert bench.far.text == "REJECT"


def test_an_unplugged_marker_fails_at_once_and_is_cleared_on_its_return():
    bench = Bench()
    bench.mark("EARLIER")
    bench.unplug()
    assert bench.fails(LinkDown, bench.marker.item_failed()) == 0
    assert bench.fails(LinkDown, bench.run("SPECIMEN")) == 0
    bench.plug()
    bench.wait(1)
    assert bench.far.text == "REJECT"


def test_xoff_holds_the_frame_until_xon():
    bench = Bench(simulated=False, xonxoff=True)
    bench.receive(XON + XOFF)
    running = bench.run("ABC123")
    bench.wait(5)
    bench.receive(ACK)
    assert (bench.sent, running.done) == ([], False)
    bench.receive(XON)
    bench.wait(2.9)
    assert bench.sent == [(5, ABC123)]
    bench.receive(ACK)
    running.result()


def test_a_lost_xon_does_not_stop_the_link_for_good():
    bench = Bench(xonxoff=True)
    bench.receive(XOFF)
    bench.fails(NoAnswer, bench.run("SPECIMEN"), "XOFF and no XON")
    bench.mark("NEXT")
    assert bench.heard == ["1NEXT"]


def test_xoff_is_ignored_unless_it_is_switched_on():
    bench = Bench()
    bench.receive(XOFF)
    assert bench.run("ONE").result() is None


def test_a_request_that_may_not_be_repeated_is_resent_only_after_a_nak():
    bench = Bench()
    bench.far.next_faults += ["nak", "drop"]
    bench.fails(NoAnswer, bench.marker.client.ask(Request("G"), bench.deadline(), repeatable=False))
    assert bench.heard == ["G", "G"]


def test_stop_ends_every_call_and_timer():
    bench = down()
    running = bench.run("SPECIMEN")
    bench.finish(bench.marker.stop())
    assert running.done
    assert not bench.clock.getDelayedCalls()


@given(
    st.lists(st.none() | st.sampled_from(FAULTS), max_size=40),
    st.lists(st.tuples(st.booleans(), st.sampled_from([0, 1, 5])), min_size=1, max_size=8),
    st.sampled_from([None, 4]),
)
def test_whatever_goes_wrong_success_is_true_and_no_old_text_stays(faults, items, buffer):
    bench = Bench(buffer=buffer)
    bench.far.next_faults += faults
    for number, (chip_is_good, pause) in enumerate(items):
        bench.wait(pause)
        expected = "REJECT"
        try:
            if chip_is_good:
                bench.mark(f"ITEM{number}", seconds=10)
                expected = f"ITEM{number}"
                assert bench.far.text == expected
        except DeviceError:
            pass
        if expected == "REJECT":
            bench.begin(bench.marker.item_failed())
    bench.wait(300)
    assert (bench.far.text, bench.marker.health().up) == (expected, True)
