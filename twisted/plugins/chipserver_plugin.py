"""Makes `twistd chipserver` known. Nothing of chipserver is imported until it is run."""

from twisted.application.service import ServiceMaker

chipserver = ServiceMaker(
    "chipserver", "chipserver.tap", "Chip encoding server for System Control.", "chipserver"
)
