"""The options and the service of `twistd chipserver`."""

import sys
from pathlib import Path
from typing import Any, ClassVar

from twisted.application.service import IService
from twisted.python import usage


class Options(usage.Options):
    optParameters: ClassVar = [["config", "c", None, "The configuration file."]]
    longdesc = "Runs the chip encoding server."

    def postOptions(self) -> None:
        if not self["config"]:
            print("twistd chipserver: name the configuration with -c FILE", file=sys.stderr)
            raise SystemExit(2)
        twistd: Any = self.parent
        if twistd is None or not twistd["nodaemon"]:
            return
        # In the foreground a pid file serves nobody, and an empty one would block the next start.
        if twistd["pidfile"] == "twistd.pid":
            twistd["pidfile"] = ""
        if not (twistd["logger"] or twistd["syslog"]) and twistd["logfile"] in (None, "-"):
            twistd["logger"] = "chipserver.logs.standard_output"


def makeService(options: Options) -> IService:
    from twisted.internet import reactor

    from chipserver.errors import ConfigError
    from chipserver.service import ChipService, refuse_to_start
    from chipserver.settings.load import load_configuration

    try:
        return ChipService(reactor, load_configuration(Path(options["config"])))
    except ConfigError as error:
        refuse_to_start(error)
