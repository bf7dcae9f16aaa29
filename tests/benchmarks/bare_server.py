"""The floor: both answers and two durable commits, in the reactor, and nothing else.

Run with a folder, and "file" to write a result file too. It prints its port.
"""

import sqlite3
import sys
from pathlib import Path

from twisted.internet import protocol, reactor
from twisted.protocols.basic import LineReceiver

folder, with_file = Path(sys.argv[1]), sys.argv[2] == "file"
database = sqlite3.connect(folder / "bare.sqlite3", isolation_level=None)
database.execute("PRAGMA journal_mode = WAL")
database.execute("PRAGMA synchronous = FULL")
database.execute("CREATE TABLE events (line BLOB)")
draft, result = folder / "draft", folder / "result.ini"


class Bare(LineReceiver):
    delimiter = b"\n"

    def connectionMade(self):
        self.transport.setTcpNoDelay(True)

    def lineReceived(self, line):
        self.sendLine(b"WRITEANDVERIFY 1")
        for _ in range(2):
            database.execute("INSERT INTO events VALUES (?)", (line,))
        if with_file:
            draft.write_bytes(b'[WRITEANDVERIFY 1]\r\nErrorCode=0\r\nErrorString="no error"\r\n')
            draft.replace(result)
        self.sendLine(b"WRITEANDVERIFY 1_READY:ErrorCode=0\rErrorMessage=no error")


port = reactor.listenTCP(0, protocol.Factory.forProtocol(Bare), interface="127.0.0.1")
print(port.getHost().port, flush=True)
reactor.run()
