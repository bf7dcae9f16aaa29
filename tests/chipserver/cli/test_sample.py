import os
import re
import shlex
import socket
from contextlib import ExitStack, suppress

from chipserver.cli.example import SAMPLE, sample_files
from tests.support.daemon import ROOT, chipserver, write_files


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_config_holds_the_packaged_sample():
    assert set(contents(SAMPLE)) == set(sample_files())
    assert contents(ROOT / "config/hostdata") == contents(SAMPLE / "hostdata")
    assert (ROOT / "config/chipserver.ini").read_bytes() == (SAMPLE / "chipserver.ini").read_bytes()


def test_example_writes_the_sample_and_overwrites_nothing(tmp_path):
    folder = tmp_path / "new/site"
    assert chipserver("example", folder).returncode == 0
    assert contents(folder) == contents(SAMPLE)
    (folder / "chipserver.ini").unlink()
    (folder / "hostdata/AB1234/cards.csv").write_text("mine")
    again = chipserver("example", folder)
    assert (again.returncode, "cards.csv already exists" in again.stderr) == (1, True)
    assert list(contents(folder).values()) == [b"mine"]


def test_example_where_it_cannot_write(tmp_path):
    (tmp_path / "file").touch()
    result = chipserver("example", tmp_path / "file/site")
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)


def test_the_guide_shows_what_check_and_preview_print(tmp_path):
    files = {str(name): content for name, content in contents(SAMPLE).items()}
    write_files(tmp_path / "site", files)
    guide = (ROOT / "docs/jobs.md").read_text("utf-8")
    shown = re.findall(r"^\$ chipserver ((?:check|preview) .*)\n((?:[^$`].*\n)+)", guide, re.M)
    assert len(shown) >= 2
    for command, output in shown:
        assert chipserver(*shlex.split(command), cwd=tmp_path).stdout == output


def test_the_demo_runs_beside_the_sample_daemon_and_leaves_nothing(tmp_path):
    with ExitStack() as stack:
        for port in (7000, 8070):
            taken = stack.enter_context(socket.socket())
            with suppress(OSError):  # taken by someone else is as good
                taken.bind(("127.0.0.1", port))
                taken.listen()
        result = chipserver("demo", cwd=tmp_path, env={**os.environ, "TMPDIR": str(tmp_path)})
    assert (result.returncode, result.stderr) == (0, "")
    codes = re.findall(r"^< WRITEANDVERIFY \d_READY:ErrorCode=(-?\d+)", result.stdout, re.M)
    assert codes == ["0"] * 5 + ["-4"] + ["0"] * 3
    assert "XA000006 failed because" in " ".join(result.stdout.split())
    assert list(tmp_path.iterdir()) == []
