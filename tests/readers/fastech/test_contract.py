import pytest

from readers.fastech.reader import Reader
from readers.fastech.settings import ReaderSettings
from readers.interfaces import Context
from readers.links import TcpAddress, link_address
from tests.support.contract import ReaderContract, Rig
from tests.support.fastech import SIZE, START, listening


class TestFastech(ReaderContract):
    @pytest.fixture(params=[1, 2], ids=["byte addresses", "word addresses"])
    def rig(self, loop, request):
        unit, window = request.param, slice(START, START + SIZE)
        with listening(loop, address_unit=unit) as simulator:
            settings = ReaderSettings(
                link=link_address(TcpAddress)(simulator.link),
                flash_start=START // unit,
                flash_size=SIZE,
                address_unit=unit,
                reply_timeout=20,
            )
            reader, flash = Reader(settings, Context(loop.reactor, "a.1")), simulator.board.flash
            loop.call(reader.start)
            yield Rig(
                reader=reader,
                area="flash",
                size=SIZE,
                chip_id=None,
                memory=lambda: bytes(flash[window]),
                preload=lambda data: flash.__setitem__(window, data),
                lock=lambda: loop.call(simulator.inject, "locked", times=None),
                remove=None,
            )
            loop.call(reader.stop)
        assert not (flash[:START] + flash[START + SIZE :]).strip(b"\xff")
