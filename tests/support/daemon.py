"""The real daemon in a process of its own, and System Control's side of the socket."""

import json
import os
import re
import socket
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

from tests.support.loop import wait_until

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def write_files(folder, files):
    """Write text or bytes by relative path, dated a minute ago so that settle_time has passed."""
    past = time.time() - 60
    for name, content in (files or {}).items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        for each in (path, *path.parents):
            if each == folder:
                break
            os.utime(each, (past, past))


def chipserver(*arguments, timeout=120, **options):
    """Run the command line and return the finished process."""
    command = [BIN / "chipserver", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


@dataclass(frozen=True)
class Answer:
    acknowledgement: bytes
    ready: bytes

    def _value(self, key):
        found = re.search(key + rb"=([^\r\n]*)", self.ready)
        return found[1].decode() if found else None

    @property
    def code(self):
        return int(self._value(b"ErrorCode"))

    @property
    def message(self):
        return self._value(b"ErrorMessage")

    @property
    def number(self):
        return self._value(b"ReadNumber")


class Client:
    def __init__(self, port, timeout=60, source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout, (source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._lines = self.socket.makefile("rb")

    def send(self, line):
        """Send text as a line, or bytes as they are."""
        self.socket.sendall(line if isinstance(line, bytes) else line.encode() + b"\n")

    def line(self):
        """Return the next line, or nothing once the daemon has closed the connection."""
        try:
            return self._lines.readline()
        except ConnectionResetError:
            return b""

    def answer(self):
        return Answer(self.line(), self.line())

    def ask(self, line):
        self.send(line)
        return self.answer()

    def close(self):
        self._lines.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Daemon:
    """twistd on a configuration whose stations say `listen = 127.0.0.1:0`."""

    def __init__(self, folder, configuration, files=None, env=None):
        self.folder = folder
        self.config = folder / "chipserver.ini"
        self.process = None
        self.ports = {}
        self.expects_internal_error = False
        self._env = {**os.environ, **(env or {})}
        self._log = folder / "daemon.log"
        write_files(folder, {self.config.name: textwrap.dedent(configuration), **(files or {})})

    @property
    def log(self):
        """All that was logged, over every start."""
        return self._log.read_text(errors="replace")

    @property
    def port(self):
        return next(iter(self.ports.values()))

    def start(self):
        with self._log.open("ab") as log:
            earlier = len(self.log)
            self.process = subprocess.Popen(
                [BIN / "twistd", "-n", "chipserver", "-c", self.config],
                cwd=self.folder,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

        def ready():
            assert self.process.poll() is None, self.log
            return " is ready" in self.log[earlier:]

        wait_until(ready, 60)
        found = re.findall(r"station (\S+) listens on \S+:(\d+)", self.log[earlier:])
        self.ports = {name: int(port) for name, port in found}
        return self

    def connect(self, station=None, **options):
        return Client(self.ports[station] if station else self.port, **options)

    def ask(self, line, station=None):
        """Send one command on a new connection."""
        with self.connect(station) as client:
            return client.ask(line)

    def journal(self, *filters):
        listed = chipserver("journal", "list", "-c", self.config, "--format", "json", *filters)
        assert listed.returncode == 0, listed.stderr
        return json.loads(listed.stdout)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """Send SIGTERM and return the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(60)
        finally:
            self.kill()
