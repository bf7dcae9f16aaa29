"""A Scanndy as seen from the wire, built from its manual."""

from readers.scanndy.simulator.faults import FAULTS, Fault
from readers.scanndy.simulator.firmware import Firmware, Tag
from readers.scanndy.simulator.wire import Simulator

__all__ = ["FAULTS", "Fault", "Firmware", "Simulator", "Tag"]
