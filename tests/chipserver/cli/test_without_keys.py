import shutil

from tests.support.daemon import ROOT, chipserver


def test_only_check_needs_the_key_file(tmp_path):
    site = shutil.copytree(ROOT / "config/passport", tmp_path / "site")
    (site / "public-sample.keys").unlink()
    (site / "chipserver.ini").write_text(
        "[server]\nkeys = public-sample.keys\n[station a]\n[[reader 1]]\n"
        "[profile p]\nscript_before = prepare.apdu\n[[block b]]\nvalue = {data}\n"
    )
    config = ["-c", site / "chipserver.ini"]
    assert "public-sample.keys: cannot be read" in chipserver("check", *config).stderr
    assert chipserver("device", *config, "a.1", "probe").stdout == "up\n"
    assert "there is no journal" in chipserver("journal", "list", *config).stderr
