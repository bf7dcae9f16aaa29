import pytest

from readers.interfaces import Context
from readers.simulated.reader import SimulatedReader, SimulatedSettings
from tests.support.contract import RemovableChipContract, Rig


class TestSimulated(RemovableChipContract):
    @pytest.fixture
    def rig(self, loop):
        reader = SimulatedReader(SimulatedSettings(memory_size=256), Context(loop.reactor, "a.1"))
        chip = reader.chip
        return Rig(
            reader=reader,
            area="user",
            size=256,
            chip_id=chip.id,
            memory=lambda: bytes(chip.areas["user"]),
            preload=lambda data: chip.store("user", 0, data),
            lock=lambda: setattr(chip, "fault", "locked"),
            remove=lambda: setattr(chip, "fault", "no_chip"),
        )
