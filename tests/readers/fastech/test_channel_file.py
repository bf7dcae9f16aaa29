import pytest
from hypothesis import given
from hypothesis import strategies as st

from readers.fastech.channel_file import LARGEST_FILE, format_channels, parse_channels
from readers.fastech.records import Channel, Layout, Mode, Parameters

CHANNELS = [
    Channel(1, Parameters(Mode.SUCK_BACK, 2000, 250, err_mask=127)),
    Channel(2, Parameters(Mode.MANUAL, 3000, 500)),
]
CLEAN = format_channels(CHANNELS).decode()


def cells(change):
    return "".join(",".join(change(line.split(","))) + "\r\n" for line in CLEAN.splitlines())


@given(st.lists(st.binary(min_size=62, max_size=62), min_size=1, max_size=3), st.booleans())
def test_whatever_a_board_holds_is_restored_to_the_byte(records, wide):
    layout = Layout("big", 4) if wide else Layout()
    records = [bytes([number, 0]) + record for number, record in enumerate(records)]
    saved = format_channels(map(layout.unpack_channel, records))
    assert [layout.pack_channel(each) for each in parse_channels(saved, layout)] == records


SAVED = {
    "LF": CLEAN.replace("\r\n", "\n"),
    "CR": CLEAN.replace("\r\n", "\r"),
    "CR CR LF": CLEAN.replace("\r\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " \xa0, "),
    "quotes": cells(lambda row: [f'"{cell}"' for cell in row]),
    "capitals": CLEAN.upper().replace("_", " "),
    "truth": CLEAN.replace("yes", "TRUE").replace(",no", ",0"),
    "hex": CLEAN.replace(",127,", ",0x7F,"),
    "empty rows and columns": ",,\r\n" + cells(lambda row: ["", *row, ""]) + ",,,,\r\n\r\n",
    "columns moved": cells(lambda row: row[::-1]),
    "comments": '# it\'s 5" wide; a; b\r\n"# x, y",,\r\n' + CLEAN + "#3,1,2\r\n",
    "notes": cells(lambda row: [*row, "Note" if row[0] == "channel" else '"glue, ""thin""\nred"']),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name):
    assert parse_channels(SAVED[name].encode(), Layout()) == CHANNELS


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1250"]
)
def test_any_encoding(encoding):
    assert parse_channels(f"# žlutá\r\n{CLEAN}".encode(encoding), Layout()) == CHANNELS


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("dispense_time", "dispence_time", "line 1: .*did you mean dispense_time"),
        ("bbb", "aaa", "line 1: there are two columns aaa"),
        ("bbb", "", "line 1: the header lacks bbb"),
        ("\n2,", "\n1,", "line 3: channel 1 is already on line 2"),
        ("\n2,", "\nx,", "line 3: channel must be a whole number"),
        ("3000", "", "line 3: static_pressure has no value"),
        ("3000", "3,000", "line 3: a value has no column"),
        ("3000", "3.000", "line 3: static_pressure must be a whole number"),
        ("3000", "4.29E+09", "line 3: static_pressure was rounded .* spreadsheet"),
        ("3000", '"3000', "line 3: a quote"),
        ("127", "65536", "line 2: err_mask must be a whole number from 0 to 65535"),
        ("yes", "ja", "line 2: suck_back must be yes or no"),
        ("3000", "\0\0", "damaged"),
        (CLEAN, "", "holds no channels"),
        (CLEAN, "PK\3\4", "save it as CSV"),
    ],
)
def test_a_mistake_is_named_with_its_place(old, new, words):
    with pytest.raises(ValueError, match=words):
        parse_channels(CLEAN.replace(old, new).encode(), Layout())


def test_a_row_that_is_cut_off_anywhere_is_noticed():
    whole = CLEAN.rstrip()
    for cut in range(whole.rindex("\n") + 2, len(whole)):
        with pytest.raises(ValueError, match="line 3"):
            parse_channels(whole[:cut].encode(), Layout())


def test_a_huge_file_is_refused():
    with pytest.raises(ValueError, match="larger than"):
        parse_channels(bytes(LARGEST_FILE + 1), Layout())


@given(st.integers(0, len(CLEAN)), st.binary(max_size=8))
def test_any_damage_gives_channels_that_fit_or_one_printable_line(place, junk):
    raw = CLEAN.encode()
    try:
        channels = parse_channels(raw[:place] + junk + raw[place:], Layout())
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error).isprintable()
    else:
        assert all(len(Layout().pack_channel(channel)) == 64 for channel in channels)
