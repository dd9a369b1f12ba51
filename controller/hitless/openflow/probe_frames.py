"""Probes on the wire: LLDP frames that carry a token, signed with a key that only we hold."""

import hmac
import secrets
import struct

from hitless.model.match import LLDP
from hitless.rollout.seen.probes import Probe
from hitless.rollout.seen.rules import BOUNCE_SOURCE, PROBE_SOURCE

_KEY = secrets.token_bytes(32)
# Versions count from a random start, so that an earlier controller's cannot pass for ours.
_SALT, _VERSIONS, _STAMPED = secrets.randbelow(2**39), 2**40, 0x06 << 40
# No bridge forwards the first, and Ryu's own discovery, which uses 01:80:c2:00:00:0e, skips it.
_GROUP, _UNICAST = bytes.fromhex("0180c2000003"), bytes.fromhex("024869746c00")
_CHASSIS, _PORT, _TIME_TO_LIVE, _LOCAL = 1 << 9, 2 << 9, 3 << 9, 7
_BODY = struct.Struct("!HHB7sHBQ12sHHH")
_TOKEN = struct.Struct("!Q12s")
_TOKEN_AT, _SHORTEST_FRAME = 27, 60


def stamp(version: int) -> int:
    """The source address that the canary writes into a probe."""
    return _STAMPED | (version + _SALT) % _VERSIONS


def frame_of(probe: Probe) -> bytes:
    source = BOUNCE_SOURCE if probe.bounce else PROBE_SOURCE
    chassis = _CHASSIS | 8, _LOCAL, b"hitless"
    port = _PORT | 1 + _TOKEN.size, _LOCAL, probe.token, _signature(probe.token)
    body = _BODY.pack(LLDP, *chassis, *port, _TIME_TO_LIVE | 2, 0, 0)
    head = (_UNICAST if probe.unicast else _GROUP) + source.to_bytes(6)
    return (head + body).ljust(_SHORTEST_FRAME, b"\0")


def read_probe(frame: bytes) -> tuple[int, int | None] | None:
    """If this is a probe of ours: its token, and the version of the canary that it met."""
    if len(frame) < _TOKEN_AT + _TOKEN.size or frame[12:14] != LLDP.to_bytes(2):
        return None
    number, signature = _TOKEN.unpack_from(frame, _TOKEN_AT)
    if not hmac.compare_digest(signature, _signature(number)):
        return None
    source = int.from_bytes(frame[6:12])
    return number, (source - _SALT) % _VERSIONS if source >> 40 == _STAMPED >> 40 else None


def _signature(number: int) -> bytes:
    return hmac.digest(_KEY, number.to_bytes(8), "sha256")[:12]
