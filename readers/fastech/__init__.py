"""FASTECH TCP/IP boards, as a reader (flash and channels) and as a dispenser."""

from readers.fastech.dispenser import Dispenser
from readers.fastech.operations import operations as _operations
from readers.fastech.reader import Reader
from readers.fastech.settings import DispenserSettings, ReaderSettings
from readers.fastech.simulator.command import simulate
from readers.interfaces import Backend, Role

backend = Backend(
    reader=Role(ReaderSettings, Reader),
    device=Role(DispenserSettings, Dispenser),
    operations=_operations,
    simulator=simulate,
    shares_links=True,
)
