import pytest

from readers.interfaces import Context
from readers.links import SerialAddress, TcpAddress, link_address
from readers.scanndy.reader import ScanndyReader
from readers.scanndy.settings import ScanndySettings
from readers.scanndy.simulator import Firmware
from tests.support.contract import RemovableChipContract, Rig
from tests.support.scanndy import Device


class TestScanndy(RemovableChipContract):
    @pytest.fixture(
        params=[("pty", {}), ("tcp", {}), ("pty", {"block_size": 4, "address_unit": 4})],
        ids=["pty", "tcp", "blocks"],
    )
    def rig(self, request, loop, tmp_path):
        kind, shape = request.param
        path = tmp_path / "tty" if kind == "pty" else None
        device = Device(loop, path, firmware=Firmware(**shape))
        link = link_address(SerialAddress, TcpAddress)(device.link)
        settings = ScanndySettings(link=link, reply_timeout=20, write_timeout=20, **shape)
        reader = ScanndyReader(settings, Context(loop.reactor, "a.1"))
        loop.call(reader.start)
        tag = device.tag
        yield Rig(
            reader=reader,
            area="user",
            size=len(tag.user),
            chip_id=tag.tid,
            memory=lambda: bytes(tag.user),
            preload=lambda data: setattr(tag, "user", bytearray(data)),
            lock=lambda: setattr(tag, "locked", True),
            remove=lambda: setattr(device.firmware, "tag", None),
        )
        loop.call(reader.stop)
        device.unplug()
