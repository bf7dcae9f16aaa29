"""The manual agrees with the code."""

import dataclasses
import re
from importlib import import_module
from pkgutil import walk_packages

import pytest

import chipserver
import readers
from chipserver.encoding.outcomes import Code
from chipserver.settings.binding import keys_of
from chipserver.settings.load import load_configuration
from chipserver.settings.model import ReaderSettings, ServerSettings, StationSettings
from readers.registry import backend_names, load_backend
from tests.support.daemon import ROOT

PAGES = {page: page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


def page(name):
    return PAGES[ROOT / "docs" / name]


def documented_keys(text):
    """The first two cells of every table whose heading is Key, Default."""
    tables = re.findall(r"^\| Key \| Default .*\n\|-.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return dict(re.findall(r"^\| `(\w+)` \| (.*?) \|", "".join(tables), re.MULTILINE))


def assert_in_step(text, *classes, also=()):
    """The same keys, and wherever a default is written as a value, the code's."""
    documented = documented_keys(text)
    declared = {key: field for cls in classes for key, field in keys_of(cls).items()}
    assert documented.keys() == declared.keys() | set(also)
    for key, field in declared.items():
        if field.default is dataclasses.MISSING:
            assert documented[key].startswith("required"), key
        elif re.fullmatch(r"`[^`]*`|[\d.]+|yes|no", documented[key]) and field.default is not None:
            assert field.metadata["parse"](documented[key].strip("`")) == field.default, key


@pytest.mark.parametrize(
    ("heading", "cls", "also"),
    [
        ("## `[server]`", ServerSettings, ()),
        ("## `[station NAME]`", StationSettings, ()),
        ("## `[[reader N]]`", ReaderSettings, ["backend"]),
        ("### `backend = simulated`", load_backend("simulated").reader.settings, ()),
    ],
)
def test_the_configuration_reference(heading, cls, also):
    section = page("configuration.md").partition(heading + "\n")[2].partition("\n#")[0]
    assert_in_step(section, cls, also=also)


@pytest.mark.parametrize("name", sorted(set(backend_names()) - {"simulated"}))
def test_each_backends_keys(name):
    backend = load_backend(name)
    classes = [role.settings for role in (backend.reader, backend.device) if role]
    assert_in_step(page(f"{name}.md"), *classes)


def test_no_key_of_the_daemon_is_left_out():
    documented = documented_keys("".join(PAGES.values()))
    for module in walk_packages(chipserver.__path__, "chipserver."):
        if not module.name.endswith(("__main__", "postgres")):
            for value in vars(import_module(module.name)).values():
                if isinstance(value, type) and dataclasses.is_dataclass(value):
                    assert keys_of(value).keys() <= documented.keys(), value


def test_every_code_is_explained():
    codes = re.findall(r"^\| (-?\d+) \| (\w+) \|", page("errors.md"), re.MULTILINE)
    assert {int(code): fate for code, fate in codes} == {
        code: "rework" if code < 0 else "reject" if code else "good" for code in Code
    }


def test_every_public_name_is_listed():
    errors = [name for name in vars(readers.errors) if not name.startswith("_")]
    for name in [*readers.interfaces.__all__, *errors]:
        assert f"`{name}`" in page("writing-a-backend.md")


def test_every_link_leads_somewhere_and_every_page_is_linked():
    reached = {ROOT / "README.md"}
    for source, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            file = (source.parent / target).resolve() if target else source
            assert file.exists(), (source.name, target)
            reached.add(file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[file], re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in anchors, (source.name, target, anchor)
    assert reached >= PAGES.keys()


def test_the_references_example_loads(tmp_path):
    (tmp_path / "a.ini").write_text(
        re.search(r"```ini\n(.*?)```", page("configuration.md"), re.S)[1]
    )
    assert load_configuration(tmp_path / "a.ini").stations["line1"].readers[1].after == ("marker",)
