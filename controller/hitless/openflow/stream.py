"""A switch's socket, as the framework's send and receive loops should see it."""

from contextlib import suppress
from typing import Any

from hitless.openflow.framework import socket, ssl


class Stream:
    """Those loops read 8 bytes at a time, retry for ever on a TLS error, only half close a dead
    connection, and set a timer for every read. Echo requests find a dead peer without one.
    """

    def __init__(self, connection: Any) -> None:
        self._connection, self._sending = connection, False
        self.tls = connection if isinstance(connection, ssl.SSLSocket) else None
        self.is_shut = False
        self.close, self.setsockopt = connection.close, connection.setsockopt

    def settimeout(self, _: float) -> None:
        self._connection.settimeout(None)

    def shutdown(self, _: int = 0) -> None:
        self.is_shut = True
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def recv(self, size: int) -> bytes:
        try:
            return bytes(self._connection.recv(max(size, 4096)))
        except OSError:
            return b""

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
