"""Devices that move bytes to and from chips, and the equipment around them.

`readers.interfaces`, `readers.errors` and `readers.registry` are public. The rest may change.
"""
