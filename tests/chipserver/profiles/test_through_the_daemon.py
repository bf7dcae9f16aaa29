from tests.support.daemon import write_files

CONFIG = """
    [station a]
    listen = 127.0.0.1:0
    settle_time = 0
    job = J1
        [[reader 1]]
        chip_id = E200
    [profile tags]
    jobs = J?
        [[block name]]
        value = {name}
        format = text
        length = 16
        fill = FF
        [[block epc]]
        area = epc
        value = urn:epc:tag:sgtin-96:3.0614141.812345.{serial}
        format = epc
        [[number]]
        length = 16
        format = text
    [profile epc]
    jobs = EPC
        [[number]]
        area = epc
"""


def test_a_profile_from_the_export_to_the_chip_and_back(daemon):
    table = 'product;name;serial\nP1;"Flat #2; 50%";6789\nP2;SECRET;0123\n'
    files = {f"hostdata/{job}/t.csv": table for job in ("J1", "EPC", "OTHER")}
    running = daemon(CONFIG, files)
    with running.connect() as client:
        assert client.ask("WRITEANDVERIFY 1 P1").code == 0
        assert client.ask("READNUMBER 1 EPC").number == "3074257BF7194E4000001A85"

        refused = client.ask("WRITEANDVERIFY 1 P2")
        assert (refused.code, "field serial" in refused.message) == (-4, True)
        assert client.ask("WRITEANDVERIFY 1 P1 OTHER").code == -4
        assert client.ask("WRITEANDVERIFY 1 P1 EPC").code == -4
        assert client.ask("READNUMBER 1").number == "Flat #2; 50%"

        write_files(running.folder, {"hostdata/J1/t.csv": table.replace("SECRET;0", "FIXED;")})
        assert client.ask("WRITEANDVERIFY 1 P2").code == 0
        assert client.ask("READNUMBER 1").number == "FIXED"
    assert "SECRET" not in running.log + refused.message
