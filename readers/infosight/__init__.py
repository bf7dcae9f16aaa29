"""InfoSight markers, which speak the Extended Protocol."""

from readers.infosight.device import Marker
from readers.infosight.operations import operations, simulate
from readers.infosight.settings import MarkerSettings
from readers.interfaces import Backend, Role

backend = Backend(device=Role(MarkerSettings, Marker), operations=operations, simulator=simulate)
