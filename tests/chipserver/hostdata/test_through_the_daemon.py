import os
import signal

from tests.support.daemon import write_files
from tests.support.hostdata import indexers, table
from tests.support.loop import wait_until

CONFIGURATION = """
    [station line1]
    listen = 127.0.0.1:0
    job = J
    single_argument = job
    settle_time = 0.05
    timeout = 120
    host_data_encoding = cp1250
    duplicates = allow
        [[reader 1]]
        backend = simulated
        [[reader 2]]
        backend = simulated

    [profile all]
        [[block serial]]
        address = 0
        value = {serial}
        format = text
        length = 7
        [[number]]
        address = 0
        length = 7
        format = text
"""


def test_every_source_reaches_the_chip_and_changes_take_effect(daemon, tmp_path):
    running = daemon(
        CONFIGURATION,
        {
            "hostdata/J/large.csv": table(10_000),
            "hostdata/J/small.TSV": "Product\tSerial\nA\tSECRET1\nB\tSECRET\t2\n".encode("utf-16"),
            "hostdata/J/C.ini": "; Ž\nserial = SECRET3".encode("cp1250"),
            "hostdata/J/D.json": '{"serial": 1234567}',
            "hostdata/J/E.xml": "<r><serial>SECRET5</serial></r>",
            "hostdata/J/F/serial.txt": "SECRET6\r\n",
        },
    )
    job = tmp_path / "hostdata/J"
    with running.connect(timeout=150) as client:

        def write(product):
            answer = client.ask(f"WRITEANDVERIFY 1 {product}")
            return answer.code or client.ask("READNUMBER 1").number

        written = [write(product) for product in ["P009999", *"aBCDEFG"]]
        assert written == ["S009999", "SECRET1", -4, "SECRET3", "1234567", "SECRET5", "SECRET6", -3]
        (job / "small.TSV").write_text("product;serial\nB;SECRET2\nC;SECRET7\nG;SECRET8\n")
        assert [write(product) for product in "ABCG"] == [-3, "SECRET2", -4, "SECRET8"]
    assert "small.TSV row 3" in running.log
    failures = [line for line in running.log.splitlines() if "WRITEANDVERIFY" in line]
    assert "SECRET" not in "".join(failures)


def test_other_readers_work_while_a_job_is_indexed(daemon, tmp_path):
    running = daemon(CONFIGURATION, {"hostdata/J/a.csv": table(1)})
    write_files(tmp_path, {"hostdata/K/a.csv": table(200_000)})
    with running.connect(timeout=150) as waiting:
        waiting.send("WRITEANDVERIFY 1 P199999 K")
        wait_until(lambda: indexers(running.process.pid), 60)
        (indexer,) = indexers(running.process.pid)
        os.kill(indexer, signal.SIGSTOP)
        try:
            assert running.ask("WRITEANDVERIFY 2 P000000").code == 0
        finally:
            os.kill(indexer, signal.SIGCONT)
        assert waiting.answer().code == 0
