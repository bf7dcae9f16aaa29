"""Panmobil Scanndy RFID and barcode readers, which speak SComP."""

from readers.interfaces import Backend, Role
from readers.scanndy.operations import operations
from readers.scanndy.reader import ScanndyReader
from readers.scanndy.settings import ScanndySettings
from readers.scanndy.simulate import simulate

backend = Backend(
    reader=Role(ScanndySettings, ScanndyReader), operations=operations, simulator=simulate
)
