"""A relay between one real switch and the controller, to make that switch slow or dead."""

import socket
import threading
import time
from contextlib import suppress
from queue import SimpleQueue

from hitless.formats.address import Address
from hitless.lab import wire


class Relay:
    """It passes barriers at once and FlowMods `lag` late, as hardware does that answers early."""

    def __init__(self, controller: Address, lag: float = 0.0) -> None:
        self.controller, self.lag = controller, lag
        self.frozen = False
        """While set, nothing passes either way, and the connection stays open."""
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = Address(*self._server.getsockname())
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while True:
            switch = self._server.accept()[0]
            try:
                controller = socket.create_connection(self.controller)
            except OSError:
                switch.close()
                continue
            for ends in ((switch, controller), (controller, switch)):
                ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source: socket.socket, sink: socket.socket) -> None:
        late, buffer, lock = SimpleQueue[tuple[float, bytes]](), bytearray(), threading.Lock()

        def send(data: bytes) -> None:
            while self.frozen:
                time.sleep(0.01)
            with lock, suppress(OSError):
                sink.sendall(data)

        def send_late() -> None:
            while (item := late.get())[1]:
                time.sleep(max(0.0, item[0] - time.monotonic()))
                send(item[1])

        threading.Thread(target=send_late, daemon=True).start()
        with suppress(OSError):
            while data := source.recv(2**16):
                buffer += data
                prompt = []
                for kind, xid, body in wire.take_messages(buffer):
                    if kind == wire.FLOW_MOD and self.lag:
                        late.put((time.monotonic() + self.lag, wire.message(kind, xid, body)))
                    else:
                        prompt.append(wire.message(kind, xid, body))
                send(b"".join(prompt))
        late.put((0, b""))
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()
