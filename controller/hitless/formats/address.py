"""Socket addresses, and room to open many."""

import ipaddress
import resource
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from hitless.model.errors import ScenarioError, quote


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    """HOST:PORT, or a port alone for loopback. Port 0 means any free one."""
    host, _, port = text.strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise ScenarioError(f"{quote(text)} is not an address. Write it as 127.0.0.1:8080")
    return Address(host.strip("[]") or "127.0.0.1", int(port))


def parse_url(text: str) -> str:
    """A controller's REST address. With no scheme, it is http."""
    url = (text if "://" in text else f"http://{text}").rstrip("/")
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise ScenarioError(f"{quote(text)} is not a URL. Write it as http://127.0.0.1:8080")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def allow_many_sockets() -> None:
    """Raise the limit on open files, often 1,024, as far as this user may."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
