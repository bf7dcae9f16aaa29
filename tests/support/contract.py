"""What every reader backend must do. A backend's tests subclass ReaderContract and give a `rig`."""

import random
from collections.abc import Callable
from dataclasses import dataclass

import pytest
from zope.interface.verify import verifyObject

from readers.errors import Expired, NoChip, NotSupported, OutOfRange, WriteRefused
from readers.interfaces import Block, Deadline, IChip, IReader, Span, Ticket


@dataclass
class Rig:
    """A started reader with a chip on it, and a way round the backend to the chip itself.

    The callables run in the test's thread. `remove` is None where the chip cannot leave.
    """

    reader: object
    area: str
    size: int
    chip_id: bytes | None
    memory: Callable[[], bytes]
    preload: Callable[[bytes], None]
    lock: Callable[[], None]
    remove: Callable[[], None] | None


class ReaderContract:
    @pytest.fixture
    def visit(self, loop, rig):
        def visit(work):
            async def session():
                deadline = Deadline(loop.reactor, loop.reactor.seconds() + 60)
                chip = await rig.reader.connect(Ticket(deadline))
                try:
                    return await work(chip, deadline)
                finally:
                    await chip.close()

            return loop.call(session)

        return visit

    @pytest.fixture
    def write(self, rig, visit):
        def write(address, data):
            async def work(chip, _):
                block = Block(rig.area, address, data)
                rig.reader.check([block.span], True)
                await chip.identify()
                await chip.check([block])
                await chip.write(block)

            visit(work)

        return write

    @pytest.fixture
    def pattern(self, rig):
        pattern = random.Random(1).randbytes(rig.size)
        rig.preload(pattern)
        return pattern

    def test_provides_the_interfaces(self, rig, visit):
        async def work(chip, _):
            return verifyObject(IChip, chip)

        assert verifyObject(IReader, rig.reader)
        assert visit(work)

    def test_is_up_after_a_probe(self, loop, rig):
        loop.call(rig.reader.probe)
        assert loop.call(rig.reader.health).up

    def test_the_id_is_the_chips_own_every_time(self, rig, visit):
        async def work(chip, _):
            return [await chip.identify(), await chip.identify()]

        assert visit(work) == [rig.chip_id, rig.chip_id]

    @pytest.mark.parametrize(("address", "length"), [(0, 1), (1, 1), (1, 2), (3, 70), (2, 131)])
    def test_a_write_changes_its_own_bytes_only(self, rig, write, pattern, address, length):
        data = bytes(byte ^ 0xFF for byte in pattern[address : address + length])
        write(address, data)
        assert rig.memory() == pattern[:address] + data + pattern[address + length :]

    def test_the_whole_memory_can_be_written(self, rig, write):
        data = random.Random(2).randbytes(rig.size)
        write(0, data)
        assert rig.memory() == data

    def test_a_read_comes_from_the_chip_and_not_from_the_last_write(self, rig, visit, write):
        write(0, bytes(rig.size))
        pattern = random.Random(3).randbytes(rig.size)
        rig.preload(pattern)
        assert visit(lambda chip, _: chip.read(Span(rig.area, 3, rig.size - 3))) == pattern[3:]

    def test_one_byte_too_many_writes_nothing(self, rig, write, pattern):
        with pytest.raises(OutOfRange):
            write(0, bytes(rig.size + 1))
        assert rig.memory() == pattern

    def test_an_unknown_area_is_refused_without_the_chip(self, rig):
        with pytest.raises(NotSupported):
            rig.reader.check([Span("attic", 0, 1)], True)

    def test_a_locked_chip_refuses_and_stays_readable(self, rig, visit, write, pattern):
        rig.lock()
        with pytest.raises(WriteRefused):
            write(0, bytes(8))
        assert visit(lambda chip, _: chip.read(Span(rig.area, 0, 8))) == pattern[:8]

    def test_nothing_is_written_after_the_deadline(self, rig, visit, pattern):
        async def work(chip, deadline):
            await chip.identify()
            deadline.expire()
            await chip.write(Block(rig.area, 0, bytes(8)))

        with pytest.raises(Expired):
            visit(work)
        assert rig.memory() == pattern


class RemovableChipContract(ReaderContract):
    def test_an_absent_chip_is_no_chip(self, rig, visit):
        rig.remove()
        with pytest.raises(NoChip):
            visit(lambda chip, _: chip.identify())
        with pytest.raises(NoChip):
            visit(lambda chip, _: chip.read(Span(rig.area, 0, 1)))
