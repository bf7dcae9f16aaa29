"""The targets by name, and the inputs that are kept for them."""

import importlib
from pathlib import Path

FINDINGS = Path(__file__).parent / "findings"

_MODULES = {
    "control": ("control",),
    "devices": ("scomp", "fastech", "fastech_channels", "infosight", "socket"),
    "scripts": ("script", "keys"),
    "settings": ("configuration", "init", "template"),
    "hostdata": ("hex", "ini", "json", "xml", "table", "folder"),
}
NAMES = {name: module for module, names in _MODULES.items() for name in names}


def load(name):
    """Import only this target's parsers, since atheris is slow to instrument a module."""
    return getattr(importlib.import_module(f"tests.fuzz.targets.{NAMES[name]}"), name.upper())


def kept(name):
    return sorted((FINDINGS / name).glob("*"))
