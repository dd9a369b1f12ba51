"""Waking a green thread for a signal, or from a thread outside the event loop."""

import signal
from contextlib import suppress

from hitless.openflow.framework import socket


class Wakeup:
    """A process has one, for as long as it lives."""

    def __init__(self, *numbers: int) -> None:
        self.signals: list[int] = []
        """Those that have come, for the owner to take."""
        self._inside, self._outside = socket.socketpair()
        for number in numbers:
            signal.signal(number, lambda received, _: self.signals.append(received))
        signal.set_wakeup_fd(self._outside.fd.dup().detach(), warn_on_full_buffer=False)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)

    def wake(self) -> None:
        with suppress(OSError):
            self._outside.fd.send(b"\0")

    def wait(self, seconds: float) -> None:
        if not self.signals:
            self._inside.settimeout(seconds)
            with suppress(TimeoutError):
                self._inside.recv(4096)
