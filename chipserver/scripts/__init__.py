"""APDU scripts: what a profile does to a card besides writing blocks. See docs/scripts.md."""

from chipserver.scripts.keys import Keys, UnreadKeys
from chipserver.scripts.runner import Steps
from chipserver.scripts.script import Script, load_script

__all__ = ["Keys", "Script", "Steps", "UnreadKeys", "load_script"]
