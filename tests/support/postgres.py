"""A PostgreSQL server of the tests' own, on loopback, and a relay that can break the way to it."""

import atexit
import contextlib
import functools
import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.support.loop import wait_until

USER = "line"
PASSWORD = "SPECIMEN/pass@word"


def _programs():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda p: p.parts[-3])
    initdb = found[-1] if found else shutil.which("initdb")
    if not initdb:
        pytest.skip("PostgreSQL is not installed")
    return Path(initdb).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Postgres:
    def __init__(self):
        self._psycopg = pytest.importorskip("psycopg")
        self._programs = _programs()
        self._numbers = itertools.count()
        # Not under pytest's tmp_path, which is closed to the user that root has to run it as.
        self._folder = Path(tempfile.mkdtemp(prefix="chipserver-postgres-"))
        self._as_owner = {"cwd": self._folder}
        secret = self._folder / "password"
        secret.write_text(PASSWORD)
        if os.geteuid() == 0:
            owner = pwd.getpwnam("nobody")
            self._as_owner |= {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []}
            for path in (self._folder, secret):
                os.chown(path, owner.pw_uid, owner.pw_gid)
        options = f"-D data -U {USER} --pwfile password -A password -E UTF8 --no-locale --no-sync"
        made = subprocess.run(
            [self._programs / "initdb", *options.split()], capture_output=True, **self._as_owner
        )
        assert made.returncode == 0, made.stderr
        self.port = free_port()
        self._process = None

    def start(self):
        options = f"-D data -h 127.0.0.1 -p {self.port} -c unix_socket_directories= -c fsync=off"
        log = self._folder / "log"
        with log.open("ab") as output:
            self._process = subprocess.Popen(
                [self._programs / "postgres", *options.split()],
                stdout=output,
                stderr=output,
                **self._as_owner,
            )

        def ready():
            assert self._process.poll() is None, log.read_text()
            with contextlib.suppress(self._psycopg.OperationalError), self.connect():
                return True

        wait_until(ready, 60)

    def stop(self):
        if self._process is not None:
            self._process.send_signal(signal.SIGINT)
            self._process.wait(60)

    def remove(self):
        self.stop()
        shutil.rmtree(self._folder)

    def url(self, database="postgres"):
        return f"postgresql://{USER}:{quote(PASSWORD, safe='')}@127.0.0.1:{self.port}/{database}"

    def connect(self, url=None):
        return self._psycopg.connect(url or self.url(), autocommit=True)

    def new_database(self, options=""):
        """Return the URL of an empty database."""
        name = f"plant{next(self._numbers)}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def run(self, program, *arguments):
        """Run one of PostgreSQL's client programs."""
        subprocess.run([self._programs / program, *arguments], check=True, capture_output=True)


@functools.cache
def shared_postgres():
    """One running server for the whole test process."""
    server = Postgres()
    server.start()
    atexit.register(server.remove)
    return server


class Relay:
    """Passes TCP on to the server. `url` is the database's URL by way of the relay.

    While `down`, connections are closed at once. While `silent`, all is swallowed. With
    `lose_commit_reply`, the next COMMIT reaches the server and the client is cut off instead.
    """

    def __init__(self, server, url):
        self.down = self.silent = self.lose_commit_reply = False
        self._target = ("127.0.0.1", server.port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        port = self._listener.getsockname()[1]
        self.url = url.replace(f":{server.port}/", f":{port}/")
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        while self._sockets:
            self._end(self._sockets.pop())

    def close(self):
        self._end(self._listener)
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self.down:
                    client.close()
                    continue
                server = socket.create_connection(self._target)
                self._sockets += [client, server]
                for pair in ((client, server), (server, client)):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                # The server's CommandComplete message.
                if self.lose_commit_reply and b"C\0\0\0\x0bCOMMIT\0" in data:
                    self.lose_commit_reply = False
                    break
                if not self.silent:
                    sink.sendall(data)
        self._end(source)
        self._end(sink)

    @staticmethod
    def _end(connection):
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        connection.close()
