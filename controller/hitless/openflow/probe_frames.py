"""Probes on the wire: small frames that carry a token, signed with a key that only we hold."""

import hashlib
import hmac
import secrets
import struct
from functools import lru_cache

from hitless.model.match import PROBE
from hitless.model.packets import Headers, frame_with
from hitless.rollout.observed.probing.bypass_probes import BypassProbe
from hitless.rollout.observed.probing.markers import Marker
from hitless.rollout.observed.probing.pacing import Probe
from hitless.rollout.rules.probes import (
    BOUNCE_SOURCE,
    BYPASS_SOURCE,
    MARKER_SOURCE,
    MARKER_TARGET,
    PROBE_SOURCE,
)

_KEY = secrets.token_bytes(32)
# Versions count from a random start, so that an earlier controller's cannot pass for ours.
_SALT, _VERSIONS, _STAMPED = secrets.randbelow(2**39), 2**40, 0x06 << 40
# No bridge forwards the first of these.
_GROUP, _UNICAST = bytes.fromhex("0180c2000003"), bytes.fromhex("024869746c00")
_MARKER_SIZE = 96
_NAME = b"hitless"
_VLAN = struct.Struct("!HH")
_TOKEN = struct.Struct("!Q12s")
_TOKEN_AT, _SHORTEST_FRAME = 14 + len(_NAME), 60


def stamp(version: int) -> int:
    """The source address that the canary writes into a probe."""
    return _STAMPED | (version + _SALT) % _VERSIONS


def frame_of(probe: Probe | BypassProbe | Marker) -> bytes:
    """It is padded so that it is still long enough once it has lost its tag."""
    if isinstance(probe, Marker):
        return _marker(probe.headers, probe.size) + _signed(probe.token)
    tag = b""
    if isinstance(probe, BypassProbe):
        target, source = _UNICAST, BYPASS_SOURCE
        tag = _VLAN.pack(0x8100, probe.tag) if probe.tag else b""
    else:
        target = _UNICAST if probe.unicast else _GROUP
        source = BOUNCE_SOURCE if probe.bounce else PROBE_SOURCE
    body = PROBE.to_bytes(2) + _NAME + _signed(probe.token)
    return (target + source.to_bytes(6) + tag + body).ljust(_SHORTEST_FRAME + len(tag), b"\0")


@lru_cache(maxsize=2**12)
def _marker(headers: Headers, size: int) -> bytes:
    """All but its token, which comes last, as the headers before it vary in length."""
    header_size = 18 if dict(headers).get("vlan_vid") else 14
    return frame_with(headers, header_size + (size or _MARKER_SIZE))[: -_TOKEN.size]


def read_probe(frame: bytes) -> tuple[int, int | None] | None:
    """If this is a probe of ours: its token, and the version of the canary that it met."""
    is_marker = frame[6:12] == MARKER_SOURCE.to_bytes(6) or frame[:6] == MARKER_TARGET.to_bytes(6)
    if len(frame) < _TOKEN_AT + _TOKEN.size or not (is_marker or frame[12:14] == PROBE.to_bytes(2)):
        return None
    number, signature = _TOKEN.unpack_from(frame, -_TOKEN.size if is_marker else _TOKEN_AT)
    if not hmac.compare_digest(signature, _signature(number)):
        return None
    source = int.from_bytes(frame[6:12])
    return number, (source - _SALT) % _VERSIONS if source >> 40 == _STAMPED >> 40 else None


def _signed(number: int) -> bytes:
    return _TOKEN.pack(number, _signature(number))


def _signature(number: int) -> bytes:
    return hashlib.blake2s(number.to_bytes(8), digest_size=12, key=_KEY).digest()
