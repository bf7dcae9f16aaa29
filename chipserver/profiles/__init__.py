"""From a product's record and a profile to blocks of bytes. Nothing here does I/O."""

from chipserver.profiles.blocks import BlockRule
from chipserver.profiles.fields import Fields
from chipserver.profiles.number import Number
from chipserver.profiles.profile import DEFAULT_PROFILE, Profile, choose_profile
from chipserver.profiles.template import Template

__all__ = [
    "DEFAULT_PROFILE",
    "BlockRule",
    "Fields",
    "Number",
    "Profile",
    "Template",
    "choose_profile",
]
