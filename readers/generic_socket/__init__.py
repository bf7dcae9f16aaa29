"""Any scanner, camera or scale on TCP or UDP, as a source of numbers."""

from readers.generic_socket.device import SocketDevice
from readers.generic_socket.operations import operations, simulate
from readers.generic_socket.settings import SocketSettings
from readers.interfaces import Backend, Role

_role = Role(SocketSettings, SocketDevice)

backend = Backend(reader=_role, device=_role, operations=operations, simulator=simulate)
