"""The status page, its JSON, the health check and the metrics. docs/status.md describes them."""

from chipserver.status.page import StatusPage

__all__ = ["StatusPage"]
