"""Probes on the wire: small frames that carry a token, signed with a key that only we hold."""

import hashlib
import hmac
import secrets
import struct

from hitless.model.match import PROBE
from hitless.rollout.observed.probing.bypass_probes import BypassProbe
from hitless.rollout.observed.probing.pacing import Probe
from hitless.rollout.rules.probes import BOUNCE_SOURCE, BYPASS_SOURCE, PROBE_SOURCE

_KEY = secrets.token_bytes(32)
# Versions count from a random start, so that an earlier controller's cannot pass for ours.
_SALT, _VERSIONS, _STAMPED = secrets.randbelow(2**39), 2**40, 0x06 << 40
# No bridge forwards the first of these.
_GROUP, _UNICAST = bytes.fromhex("0180c2000003"), bytes.fromhex("024869746c00")
_NAME = b"hitless"
_VLAN = struct.Struct("!HH")
_TOKEN = struct.Struct("!Q12s")
_TOKEN_AT, _SHORTEST_FRAME = 14 + len(_NAME), 60


def stamp(version: int) -> int:
    """The source address that the canary writes into a probe."""
    return _STAMPED | (version + _SALT) % _VERSIONS


def frame_of(probe: Probe | BypassProbe) -> bytes:
    """It is padded so that it is still long enough once it has lost its tag."""
    tag = b""
    if isinstance(probe, BypassProbe):
        target, source = _UNICAST, BYPASS_SOURCE
        tag = _VLAN.pack(0x8100, probe.tag) if probe.tag else b""
    else:
        target = _UNICAST if probe.unicast else _GROUP
        source = BOUNCE_SOURCE if probe.bounce else PROBE_SOURCE
    body = PROBE.to_bytes(2) + _NAME + _TOKEN.pack(probe.token, _signature(probe.token))
    return (target + source.to_bytes(6) + tag + body).ljust(_SHORTEST_FRAME + len(tag), b"\0")


def read_probe(frame: bytes) -> tuple[int, int | None] | None:
    """If this is a probe of ours: its token, and the version of the canary that it met."""
    if len(frame) < _TOKEN_AT + _TOKEN.size or frame[12:14] != PROBE.to_bytes(2):
        return None
    number, signature = _TOKEN.unpack_from(frame, _TOKEN_AT)
    if not hmac.compare_digest(signature, _signature(number)):
        return None
    source = int.from_bytes(frame[6:12])
    return number, (source - _SALT) % _VERSIONS if source >> 40 == _STAMPED >> 40 else None


def _signature(number: int) -> bytes:
    return hashlib.blake2s(number.to_bytes(8), digest_size=12, key=_KEY).digest()
