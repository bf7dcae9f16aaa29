import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.errors import BadAnswer, DeviceError, OutOfRange
from readers.scanndy import messages as m
from readers.scanndy.simulator import Firmware

PAYLOADS = {
    b"getversion:": m.getversion(),
    b"beep:200,200": m.beep(200, 200),
    b"beep:200,50,1": m.beep(200, 50, blocking=False),
    b"vibrate:300": m.vibrate(300),
    b"leds:5,on": m.leds(m.Led.GREEN | m.Led.BLUE, "on"),
    b"leds:2,timer,100,400": m.leds(m.Led.YELLOW, "timer", (100, 400)),
    b"leds:1,fwcontroled": m.leds(m.Led.GREEN, "fwcontroled"),
    rb"print:a,b:c\n\r": m.print_text("a,b:c\n\r"),
    b"print:A?nB??": m.print_literal("A\\nB\né"),
    b"setcrsr:0,3": m.setcrsr(0, 3),
    b"clrscr:title": m.clrscr("title"),
    b"barscan:1500": m.barscan(1500),
    b"rfidscan:tid": m.rfidscan("tid"),
    b"rfidscan:epc,0,4": m.rfidscan("epc", (0, 4)),
    b"rfidscan:usr,16,10": m.rfidscan("usr", (16, 10)),
    b"rfidwrite:usr,16,0AFF": m.rfidwrite_usr(16, b"\n\xff"),
    b"rfidwrite:usr,0,01,3,2,0": m.rfidwrite_usr(0, b"\1", 3, 2, 0),
    b"rfidwrite:usr,0,01,3,1,2": m.rfidwrite_usr(0, b"\1", 3),
    b"rfidwrite:epc,3000": m.rfidwrite_epc(b"0\0"),
    b"rfidwrite:epc,0,3000": m.rfidwrite_epc(b"0\0", 0),
    b"getcache:": m.getcache(),
    b"property:get,general:serial": m.property_get("general", "serial"),
}


@pytest.mark.parametrize(("payload", "command"), PAYLOADS.items())
def test_each_command_is_spelt_as_in_the_manual_and_the_simulator_knows_it(payload, command):
    assert command.payload == payload
    assert not Firmware().execute(payload)[0].startswith(b"error")


@pytest.mark.parametrize(
    "make",
    [
        lambda: m.leds(m.Led.GREEN, "timer"),
        lambda: m.leds(m.Led.GREEN, "on", (1, 1)),
        lambda: m.leds(m.Led.GREEN, "red"),
        lambda: m.print_text("\0"),
        lambda: m.setcrsr(-1, 0),
        lambda: m.clrscr("half"),
        lambda: m.rfidscan("usr"),
        lambda: m.rfidscan("reserved"),
        lambda: m.rfidwrite_epc(b""),
        lambda: m.property_get("general", ""),
    ],
)
def test_what_the_manual_does_not_allow_is_refused(make):
    with pytest.raises(ValueError):
        make()


def test_a_request_beyond_one_packet_is_refused():
    with pytest.raises(OutOfRange):
        m.rfidwrite_usr(0, bytes(40000))


@pytest.mark.parametrize(
    ("answer", "data"), [(b"rfiddata", None), (b"rfiddata:", None), (b"rfiddata:0aFF", b"\n\xff")]
)
def test_tag_data(answer, data):
    assert m.rfidscan("tid").result(answer) == data


@pytest.mark.parametrize("answer", [b"ok", b"", b"rfiddata:ABC", b"rfiddata:XY", b"bardata:00"])
def test_other_answers_are_bad(answer):
    with pytest.raises(BadAnswer):
        m.rfidscan("tid").result(answer)


def test_a_barcode_is_kept_whole():
    assert m.barscan(1).result(b"bardata:error:crc, 1\x1d") == b"error:crc, 1\x1d"


@pytest.mark.parametrize("answer", [b"error:crc", b"error:7:CRC mismatch"])
def test_a_crc_error_is_the_links_fault(answer):
    with pytest.raises(BadAnswer):
        m.rfidwrite_usr(0, b"a").result(answer)


@pytest.mark.parametrize(
    ("answer", "code"), [(b"error", ""), (b"error:12:bad 5350", "12"), (b"error:535045", "")]
)
def test_an_errors_message_has_its_code_and_never_its_text(answer, code):
    with pytest.raises(m.ErrorAnswer) as raised:
        m.rfidwrite_usr(0, b"SPE").result(answer)
    assert raised.value.code == code
    assert "5350" not in f"{raised.value} {raised.value!r}"


@given(st.sampled_from([b"", b"error:", b"rfiddata:", b"bardata:", b"ok"]), st.binary(max_size=20))
def test_any_answer_gives_a_result_or_a_device_error(start, rest):
    for command in PAYLOADS.values():
        with contextlib.suppress(DeviceError):
            assert isinstance(command.result(start + rest), bytes | None)
    assert (m.event(start + rest) is not None) >= start.endswith(b"data:")


@given(st.text())
def test_a_literal_stays_on_one_line_of_the_screen(text):
    firmware = Firmware()
    firmware.execute(m.print_literal(text).payload)
    assert firmware.screen.isprintable()
    assert len(firmware.screen) == len(text)
