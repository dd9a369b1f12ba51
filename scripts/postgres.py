"""PostgreSQL servers of our own, in temporary folders, and lines and pools that lead to them."""

import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import glob
from itertools import count
from pathlib import Path
from typing import Any, Self

import psycopg

PASSWORD = "s3cret-pw"


def programs() -> str | None:
    """The folder of the server's programs. Debian keeps it off the PATH."""
    found = shutil.which("initdb") or max(glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    return found and os.path.dirname(os.path.realpath(found))


def pgbouncer() -> str | None:
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Server:
    def __init__(self, durable: bool = False) -> None:
        self._durable, self._numbers = durable, count()

    def __enter__(self) -> Self:
        self.folder, self.port = tempfile.mkdtemp(prefix="hitless-postgres-"), free_port()
        if os.geteuid() == 0:  # The server refuses to run as root.
            shutil.chown(self.folder, "postgres")
        self._create()
        return self

    def _create(self) -> None:
        options = "--username=admin", "--auth-local=trust", "--auth-host=scram-sha-256"
        self._run("initdb", *options, "--encoding=UTF8", "--no-locale", "--no-sync")
        self.start()
        self.sql("postgres", f"CREATE USER hitless PASSWORD '{PASSWORD}'")

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.folder)

    def start(self) -> None:
        options = f"-h 127.0.0.1 -p {self.port} -k {self.folder}" + " -F" * (not self._durable)
        self._run("pg_ctl", "start", "-l", f"{self.folder}/log", "-o", options)

    def stop(self) -> None:
        """As a crash would."""
        if os.path.exists(f"{self.folder}/data/postmaster.pid"):
            self._run("pg_ctl", "stop", "-m", "immediate")

    def _run(self, program: str, *words: str) -> None:
        subprocess.run(
            [f"{programs()}/{program}", "-D", f"{self.folder}/data", *words],
            user="postgres" if os.geteuid() == 0 else None,
            cwd=self.folder,
            check=True,
            stdout=subprocess.DEVNULL,
        )

    def sql(self, database: str, query: str) -> list[Any]:
        """As the administrator. `database` is a name, or a URL that ends in one."""
        place = {"host": self.folder, "port": str(self.port), "dbname": database.split("/")[-1]}
        with psycopg.connect(psycopg.conninfo.make_conninfo(**place, user="admin")) as connection:
            connection.autocommit = True
            cursor = connection.execute(query.encode())
            return cursor.fetchall() if cursor.description else []

    def new_database(self, options: str = "") -> str:
        """Its URL."""
        name = f"state{next(self._numbers)}"
        self.sql("postgres", f"CREATE DATABASE {name} OWNER hitless {options}")
        return f"postgresql://hitless:{PASSWORD}@127.0.0.1:{self.port}/{name}"


class Replica(Server):
    """A streaming replica. The primary knows it by the name `replica`."""

    def __init__(self, primary: Server) -> None:
        super().__init__()
        self._primary = primary

    def _create(self) -> None:
        source = f"host={self._primary.folder} port={self._primary.port} user=admin"
        options = "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"
        self._run("pg_basebackup", f"--dbname={source} application_name=replica", *options)
        self.start()


@contextmanager
def pool(server: Server, url: str, mode: str) -> Iterator[str]:
    """Run PgBouncer in that `pool_mode`, and give the URL that leads through it."""
    port = free_port()
    users, settings = Path(server.folder, f"users-{port}"), Path(server.folder, f"pool-{port}.ini")
    users.write_text(f'"hitless" "{PASSWORD}"\n')
    settings.write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = scram-sha-256\nauth_file = {users}\npool_mode = {mode}\n"
    )
    user = "postgres" if os.geteuid() == 0 else None
    with subprocess.Popen([str(pgbouncer()), "--quiet", settings], user=user) as process:
        try:
            _wait_for_port(port)
            yield url.replace(f":{server.port}/", f":{port}/")
        finally:
            process.kill()


def _wait_for_port(port: int) -> None:
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.01)
    raise TimeoutError(f"nothing listens on port {port}")


class Line:
    """A TCP relay to the server. While it is cut, bytes wait in it and connections stay open."""

    def __init__(self, server: Server) -> None:
        self._port = server.port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.there, self.back = threading.Event(), threading.Event()
        """Cleared, each holds up one direction."""
        self._clients: dict[int, socket.socket] = {}
        self.mend()
        threading.Thread(target=self._serve, daemon=True).start()

    def through(self, url: str) -> str:
        return url.replace(f":{self._port}/", f":{self._listener.getsockname()[1]}/")

    def cut(self) -> None:
        self.there.clear()
        self.back.clear()

    def mend(self) -> None:
        self.there.set()
        self.back.set()

    def hang_up(self, client_port: int) -> None:
        """End the connection that the server sees from that port, as a proxy ends an idle one."""
        self._clients[client_port].shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.mend()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serve(self) -> None:
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                threading.Thread(target=self._join, args=[near], daemon=True).start()

    def _join(self, near: socket.socket) -> None:
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._port)) as far:
            self._clients[far.getsockname()[1]] = near
            back = threading.Thread(target=_pass_on, args=(far, near, self.back), daemon=True)
            back.start()
            _pass_on(near, far, self.there)
            back.join()


def _pass_on(source: socket.socket, sink: socket.socket, is_open: threading.Event) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(2**16):
            is_open.wait()
            sink.sendall(data)
    is_open.wait()
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
