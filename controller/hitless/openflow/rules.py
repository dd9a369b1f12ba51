"""Hitless's rules as OpenFlow 1.3 messages, and back."""

import struct
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any

from hitless.model.match import FULL, Match
from hitless.openflow.framework import ofproto, parser
from hitless.rollout.tables import CONTROLLER, COOKIE, UNKNOWN, Rule

_ALL = 2**64 - 1

# The framework encodes matches. The fixed part is packed here: that is many times quicker than
# an OFPFlowMod object, and a round to hundreds of switches waits for it.
_FLOW_MOD = struct.Struct("!BBHIQQBBHHHIIIH2x")
_OUTPUT = struct.Struct("!HH4xHHIH6x")
_HEADER = struct.Struct("!BBHI")


def flow_mod(xid: int, rule: Rule, port: int | None, cookie: int = COOKIE) -> bytes:
    """ADD, which also replaces and can be repeated; or a strict delete of our own rule."""
    tail = _encode(rule[1])
    command = ofproto.OFPFC_DELETE_STRICT
    if port is not None:
        command = ofproto.OFPFC_ADD
        whole = ofproto.OFPCML_NO_BUFFER if port == CONTROLLER else 0
        tail += _OUTPUT.pack(ofproto.OFPIT_APPLY_ACTIONS, 24, ofproto.OFPAT_OUTPUT, 16, port, whole)
    head = (ofproto.OFP_VERSION, ofproto.OFPT_FLOW_MOD, _FLOW_MOD.size + len(tail), xid)
    anywhere = (ofproto.OFP_NO_BUFFER, ofproto.OFPP_ANY, ofproto.OFPG_ANY)
    mask = _ALL if port is None else 0
    return _FLOW_MOD.pack(*head, cookie, mask, 0, command, 0, 0, rule[0], *anywhere, 0) + tail


def barrier(xid: int) -> bytes:
    return _HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_BARRIER_REQUEST, _HEADER.size, xid)


def packet_out(datapath: Any, port: int, frame: bytes) -> bytes:
    output = [parser.OFPActionOutput(port)]
    message = parser.OFPPacketOut(datapath, ofproto.OFP_NO_BUFFER, CONTROLLER, output, frame)
    message.serialize()
    return bytes(message.buf)


def decode(entries: Iterable[Any]) -> tuple[dict[Rule, int], set[Rule]]:
    """From flow statistics: our rules with their ports, and other applications' rules."""
    ours, others = {}, set()
    for entry in entries:
        rule = entry.priority, _decode(tuple(entry.match.items()))
        if entry.cookie != COOKIE:
            others.add(rule)
            continue
        steps = entry.instructions
        applies = len(steps) == 1 and steps[0].type == ofproto.OFPIT_APPLY_ACTIONS
        actions = steps[0].actions if applies else []
        plain = len(actions) == 1 and actions[0].type == ofproto.OFPAT_OUTPUT
        lasting = not (entry.idle_timeout or entry.hard_timeout)
        ours[rule] = actions[0].port if plain and lasting else UNKNOWN
    return ours, others


def error_text(kind: int, code: int) -> str:
    return f"{ofproto.ofp_error_type_to_str(kind)}, {ofproto.ofp_error_code_to_str(kind, code)}"


def port_is_up(port: Any) -> bool:
    return not (port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN)


@cache
def _field(name: str) -> tuple[Any, int, int]:
    """A field's number, its size in bytes, and the mask that tests all of it."""
    number, kind = ofproto.oxm_get_field_info_by_name(name)
    return number, kind.size, FULL.get(name, (1 << 8 * kind.size) - 1)


@lru_cache(maxsize=2**17)
def _encode(match: Match) -> bytes:
    fields = {}
    for name, value, mask in match:
        number, size, full = _field(name)
        wire_mask = None if mask == full else mask.to_bytes(size)
        fields[name] = ofproto.oxm_to_user(number, value.to_bytes(size), wire_mask)[1]
    buffer = bytearray()
    parser.OFPMatch(**fields).serialize(buffer, 0)
    return bytes(buffer)


@lru_cache(maxsize=2**17)
def _decode(fields: tuple[tuple[str, Any], ...]) -> Match:
    """Canonical, so that a full mask equals no mask and an empty one no field."""
    found = []
    for name, user_value in fields:
        if name.startswith("field_"):  # The framework's name for a field it does not know.
            found.append((name, 0, 0))
            continue
        _, value, wire_mask = ofproto.oxm_from_user(name, user_value)
        full = _field(name)[2]
        if mask := full if wire_mask is None else int.from_bytes(wire_mask) & full:
            found.append((name, int.from_bytes(value) & mask, mask))
    return tuple(sorted(found))
