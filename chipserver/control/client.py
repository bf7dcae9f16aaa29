"""System Control's side of a connection, for the commands that play the machine. It blocks."""

import socket
from dataclasses import dataclass


@dataclass(frozen=True)
class Reply:
    """The two lines without their LF. `code` is None if the result went to a file only."""

    acknowledgement: str
    ready: str
    code: int | None
    message: str | None
    number: str | None


class ControlClient:
    """Any failure is an OSError: TimeoutError for silence, ConnectionError for a hang-up."""

    def __init__(self, host: str, port: int, timeout: float) -> None:
        self._socket = socket.create_connection((host, port), timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._lines = self._socket.makefile("rb")

    def ask(self, line: str) -> Reply:
        self._socket.sendall(line.encode(errors="surrogateescape") + b"\n")
        acknowledgement, ready = self._line(), self._line()
        if not ready.startswith(f"{acknowledgement}_READY"):
            raise ConnectionError("the answer is not that of a chip server")
        pairs = (pair.partition("=") for pair in ready.partition(":")[2].split("\r"))
        values = {key: value for key, _, value in pairs}
        try:
            code = int(values["ErrorCode"]) if "ErrorCode" in values else None
        except ValueError:
            raise ConnectionError("the answer's ErrorCode is not a number") from None
        message, number = values.get("ErrorMessage"), values.get("ReadNumber")
        return Reply(acknowledgement, ready, code, message, number)

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def _line(self) -> str:
        line = self._lines.readline(1 << 20)
        if not line.endswith(b"\n"):
            raise ConnectionError("the daemon closed the connection; its log says why")
        return line[:-1].decode("ascii", "replace")
