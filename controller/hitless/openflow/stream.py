"""A switch's socket, as the framework's send and receive loops should see it."""

from contextlib import suppress
from typing import Any

from hitless.openflow.framework import Readable, socket, ssl

_AT_ONCE = 4096  # bytes


class Stream:
    """Those loops read 8 bytes at a time, retry for ever on a TLS error, only half close a dead
    connection, and set a timer for every read. Echo requests find a dead peer without one.
    """

    def __init__(self, connection: Any) -> None:
        self._connection, self._sending = connection, False
        self.tls = connection if isinstance(connection, ssl.SSLSocket) else None
        self.is_shut = False
        self.setsockopt = connection.setsockopt
        self._readable, self._may_have_more = Readable(connection.fileno()), False

    def close(self) -> None:
        self._readable.close()
        self._connection.close()

    def settimeout(self, _: float) -> None:
        self._connection.settimeout(None)

    def shutdown(self, _: int = 0) -> None:
        self.is_shut = True
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def recv(self, size: int) -> bytes:
        size = max(size, _AT_ONCE)
        try:
            return bytes(self._connection.recv(size)) if self.tls else self._recv_plain(size)
        except OSError:
            return b""

    def _recv_plain(self, size: int) -> bytes:
        while True:
            if not self._may_have_more:
                self._readable.wait()
            try:
                data: bytes = self._connection.fd.recv(size)
            except BlockingIOError:
                self._may_have_more = False
            else:
                self._may_have_more = len(data) == size
                return data

    def sendall(self, data: bytes) -> None:
        self._sending = True
        try:
            self._connection.sendall(data)
        finally:
            self._sending = False

    def send_now(self, data: bytes) -> bytes:
        """Write what the kernel takes at once, without a change of thread. Returns the rest."""
        if self.tls is None and not self._sending:
            try:
                return data[self._connection.fd.send(data) :]
            except OSError:
                pass
        return data
