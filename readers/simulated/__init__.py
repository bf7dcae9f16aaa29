"""A reader that needs no hardware."""

from readers.interfaces import Backend, Role
from readers.simulated.reader import SimulatedReader, SimulatedSettings

backend = Backend(reader=Role(SimulatedSettings, SimulatedReader))
