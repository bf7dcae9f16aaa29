"""A board's side of the wire, with faults to switch on."""

from readers.fastech.simulator.faults import FAULTS, Fault
from readers.fastech.simulator.firmware import SimulatedBoard
from readers.fastech.simulator.wire import Simulator

__all__ = ["FAULTS", "Fault", "SimulatedBoard", "Simulator"]
