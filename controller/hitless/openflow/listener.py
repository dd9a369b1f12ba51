"""Accepting connections, for OpenFlow and for HTTP, with limits and optional TLS."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from hitless.formats.address import Address, allow_many_sockets
from hitless.model.errors import ScenarioError
from hitless.openflow import framework
from hitless.openflow.framework import socket, ssl
from hitless.openflow.stream import Stream

log = logging.getLogger("hitless")

HANDSHAKE_SECONDS = 10.0
IDLE_SECONDS = 30.0
MAX_HANDSHAKES = 2048
MAX_HTTP_CONNECTIONS = 512
_ACCEPTS_AT_ONCE = 16  # Requests that come in together share their rounds and journal writes.
# Mininet probes a remote controller with telnet and reads our HELLO as text. The framework's
# random xid crashes it when that is not UTF-8, and it takes the bytes 1 and 127 for its own marks.
_FIRST_XID = int.from_bytes(b"0000")


class Certificates(NamedTuple):
    cert: Path
    key: Path | None
    clients: Path | None = None
    """The authority that must have signed each client's certificate."""


def listen(address: Address, option: str) -> Any:
    allow_many_sockets()
    server = socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        server.bind(address)
        server.listen(1024)
    except OSError as error:
        problem = (
            f"cannot listen on {address} ({error.strerror}). Stop what uses it, or choose another"
        )
        raise ScenarioError(problem, source=option) from None
    return server


def tls_context(files: Certificates | None, option: str) -> Any:
    if files is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(files.cert, files.key, password=lambda: "")
        if files.clients:
            context.load_verify_locations(files.clients)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        named = ", ".join(str(path) for path in files if path)
        problem = f"cannot load {named} ({error}). Give PEM files, and a key with no password"
        raise ScenarioError(problem, source=option) from None
    return context


def serve_openflow(server: Any, tls: Any) -> None:
    """Hand each connection to the framework. One that does not become a switch is dropped."""
    strangers: set[Any] = set()

    def converse(connection: Any, peer: Any) -> None:
        datapath = framework.controller.Datapath(Stream(connection), peer)
        datapath.xid = _FIRST_XID
        strangers.add(datapath)

        def give_up() -> None:
            strangers.discard(datapath)
            if datapath.state != framework.handler.MAIN_DISPATCHER:
                log.warning("dropped %s: no OpenFlow 1.3 handshake", Address(*peer[:2]))
                datapath.socket.shutdown()

        timer = framework.call_after(HANDSHAKE_SECONDS, give_up)
        try:
            datapath.serve()
        finally:
            timer.cancel()
            strangers.discard(datapath)
            datapath.close()

    _accept(server, tls, converse, lambda _: len(strangers) >= MAX_HANDSHAKES)


def serve_http(server: Any, tls: Any, application: Callable[..., Any]) -> None:
    """When connections reach their limit, the one that has been idle longest makes room."""
    idle: dict[Any, None] = {}

    class Protocol(framework.wsgi.HttpProtocol):  # type: ignore[misc]
        def handle_one_response(self) -> None:
            idle.pop(self.connection, None)
            try:
                super().handle_one_response()
            finally:
                idle[self.connection] = None

    # Eventlet decodes a chunked body, but does not tell the application so.
    scheme = {"wsgi.url_scheme": "https" if tls else "http", "wsgi.input_terminated": True}
    web = framework.wsgi.Server(
        *(server, server.getsockname(), application),
        **{
            "log": log,
            "environ": scheme,
            "protocol": Protocol,
            "log_output": False,
            "debug": False,
        },
    )

    def converse(connection: Any, peer: Any) -> None:
        connection.settimeout(IDLE_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        idle[connection] = None
        try:
            web.process_request([peer, connection, framework.wsgi.STATE_IDLE])
        finally:
            idle.pop(connection, None)

    def full(connections: int) -> bool:
        if connections < MAX_HTTP_CONNECTIONS:
            return False
        if not idle:
            return True
        oldest = next(iter(idle))
        del idle[oldest]
        with suppress(OSError):
            oldest.shutdown(socket.SHUT_RDWR)
        return False

    _accept(server, tls, converse, full)


def _accept(
    server: Any, tls: Any, converse: Callable[[Any, Any], None], full: Callable[[int], bool]
) -> None:
    connections = 0

    def handle(connection: Any, peer: Any) -> None:
        nonlocal connections
        try:
            if tls:
                connection.settimeout(HANDSHAKE_SECONDS)
                connection = tls.wrap_socket(connection, server_side=True)
            converse(connection, peer)
        except Exception as error:
            log.warning("dropped %s: %r", Address(*peer[:2]), error)
        finally:
            connections -= 1
            connection.close()

    for accepted in count(1):
        try:
            connection, peer = server.accept()
        except OSError as error:
            log.warning("cannot accept a connection: %s", error)
            time.sleep(0.1)
            continue
        if full(connections):
            connection.close()
        else:
            connections += 1
            framework.spawn(handle, connection, peer)
        if accepted % _ACCEPTS_AT_ONCE == 0:
            framework.sleep(0)
