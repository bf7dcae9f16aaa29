"""Smart cards and NFC tags on a PC/SC reader. See docs/pcsc.md."""

from readers.interfaces import Backend, Role
from readers.pcsc.operations import operations
from readers.pcsc.reader import PcscReader
from readers.pcsc.settings import PcscSettings
from readers.pcsc.simulator.command import simulate
from readers.pcsc.terminal import missing

backend = Backend(
    reader=Role(PcscSettings, PcscReader),
    operations=operations,
    simulator=simulate,
    missing=missing,
)
