"""A chip encoding server for BookMaster and CardMaster personalisation machines."""

__version__ = "1.0.0"
