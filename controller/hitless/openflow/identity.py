"""Whether a connection's certificate is the one that the file gives for the dpid it claims."""

import hashlib
import re
from typing import Any

from hitless.model.errors import quote
from hitless.model.network import Network

_FINGERPRINT = re.compile(r"(sha256:)?((?:[0-9a-f]{2}:?){32})", re.IGNORECASE)


def objection(network: Network, dpid: int, connection: Any) -> str | None:
    """`connection` is the TLS socket, or None if there is no TLS."""
    tied = {s.dpid: s for s in network.switches.values() if s.certificate}
    names = _names(connection) if connection and tied else set()
    own = {number for number, switch in tied.items() if _plain(switch.certificate or "") in names}
    if dpid in tied and dpid not in own:
        switch = tied[dpid]
        has = "its certificate is another" if connection else "it has none, as there is no TLS"
        return (
            f"the file gives {switch.name} the certificate {quote(switch.certificate)}, and {has}"
        )
    if own and dpid not in own:
        return f"its certificate is that of the switch {tied[min(own)].name}"
    return None


def _names(connection: Any) -> set[str]:
    """The subject's common names, its DNS names, and the SHA-256 fingerprint."""
    details = connection.getpeercert() or {}
    subject = (item for part in details.get("subject", ()) for item in part)
    names = [value for key, value in subject if key == "commonName"]
    names += (value for kind, value in details.get("subjectAltName", ()) if kind == "DNS")
    # A name that looks like a fingerprint must not pass for one.
    found = {name for name in names if not _FINGERPRINT.fullmatch(name)}
    return found | {hashlib.sha256(connection.getpeercert(binary_form=True)).hexdigest()}


def _plain(stated: str) -> str:
    fingerprint = _FINGERPRINT.fullmatch(stated)
    return fingerprint[2].replace(":", "").lower() if fingerprint else stated
