"""Hitless's rules and requests as OpenFlow 1.3 messages."""

import struct
from functools import cache, lru_cache
from typing import Any

from hitless.model.match import FULL, VLAN_PRESENT, Match
from hitless.openflow.framework import ofproto
from hitless.openflow.probe_frames import stamp
from hitless.rollout.rules.entries import CONTROLLER, COOKIE, DROP, Action, Retag, Rule
from hitless.rollout.rules.probes import CANARY, ECHO, PROBE_SOURCE

_ALL = 2**64 - 1

# Packing messages here is many times quicker than the framework's objects are, and a round to
# hundreds of switches waits for it.
_HEADER = struct.Struct("!BBHI")
_FLOW_MOD = struct.Struct("!BBHIQQBBHHHIIIH2x")
_PACKET_OUT = struct.Struct("!BBHIIIH6x")
_LIST_TABLE = struct.Struct("!BBHIHH4xB3xII4xQQ")
_LIST_PORTS = struct.Struct("!BBHIHH4x")
_APPLY, _OUTPUT, _SET_SOURCE = map(struct.Struct, ("!HH4x", "!HHIH6x", "!HHI6s2x"))
_MATCH = struct.Struct("!HH")
_SET_VLAN = struct.Struct("!HHIH6x")
_PUSH = struct.pack("!HHH2x", ofproto.OFPAT_PUSH_VLAN, 8, 0x8100)
_POP = struct.pack("!HH4x", ofproto.OFPAT_POP_VLAN, 8)


def flow_mod(
    xid: int, rule: Rule, action: Action | None, cookie: int = COOKIE, version: int = 0
) -> bytes:
    """ADD, which also replaces and can be repeated; or a strict delete of our own rule."""
    tail = _encode(rule[1])
    command = ofproto.OFPFC_DELETE_STRICT if action is None else ofproto.OFPFC_ADD
    if action is not None and action != DROP:
        actions = _actions(action)
        if rule in (CANARY, ECHO):
            source = (stamp(version) if rule == CANARY else PROBE_SOURCE).to_bytes(6)
            head = ofproto.OFPAT_SET_FIELD, _SET_SOURCE.size, ofproto.OXM_OF_ETH_SRC
            actions = _SET_SOURCE.pack(*head, source) + actions
        tail += _APPLY.pack(ofproto.OFPIT_APPLY_ACTIONS, _APPLY.size + len(actions)) + actions
    header = (ofproto.OFP_VERSION, ofproto.OFPT_FLOW_MOD, _FLOW_MOD.size + len(tail), xid)
    anywhere = (ofproto.OFP_NO_BUFFER, ofproto.OFPP_ANY, ofproto.OFPG_ANY)
    mask = _ALL if action is None else 0
    return _FLOW_MOD.pack(*header, cookie, mask, 0, command, 0, 0, rule[0], *anywhere, 0) + tail


def action_in(rule: Rule | None, instructions: bytes) -> Action | None:
    """What the instructions do, if they have a shape that `flow_mod` gives this rule."""
    if not instructions:
        return DROP
    size = len(instructions)
    if size < _APPLY.size or _APPLY.unpack_from(instructions) != (
        ofproto.OFPIT_APPLY_ACTIONS,
        size,
    ):
        return None
    if size < _APPLY.size + _OUTPUT.size:
        return DROP if size == _APPLY.size else None
    kind, _, port, _ = _OUTPUT.unpack_from(instructions, size - _OUTPUT.size)
    first = instructions[_APPLY.size : -_OUTPUT.size]
    if kind != ofproto.OFPAT_OUTPUT:
        return None
    if not first or rule in (CANARY, ECHO):
        return int(port) if len(first) == _SET_SOURCE.size * (rule in (CANARY, ECHO)) else None
    vlan = None if first == _POP else int.from_bytes(first[-8:-6]) & ~VLAN_PRESENT
    retag = Retag(port, first.startswith(_PUSH), vlan)
    return retag if _actions(retag)[: -_OUTPUT.size] == first else None


def _actions(action: Action) -> bytes:
    if not isinstance(action, Retag):
        return _output(action)
    if action.vlan is None:
        return _POP + _output(action.port)
    head = ofproto.OFPAT_SET_FIELD, _SET_VLAN.size, ofproto.OXM_OF_VLAN_VID
    setting = _SET_VLAN.pack(*head, VLAN_PRESENT | action.vlan)
    return _PUSH * action.push + setting + _output(action.port)


def _output(port: int) -> bytes:
    whole = ofproto.OFPCML_NO_BUFFER if port == CONTROLLER else 0
    return _OUTPUT.pack(ofproto.OFPAT_OUTPUT, _OUTPUT.size, port, whole)


def barrier(xid: int) -> bytes:
    return _HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_BARRIER_REQUEST, _HEADER.size, xid)


def list_table(xid: int, ours_only: bool = False, match: Match = ()) -> bytes:
    """Ask for the rules that test at least what the match does."""
    return _about_rules(ofproto.OFPMP_FLOW, xid, ours_only, match)


def count_rules(xid: int, ours_only: bool) -> bytes:
    return _about_rules(ofproto.OFPMP_AGGREGATE, xid, ours_only, ())


def _about_rules(kind: int, xid: int, ours_only: bool, match: Match) -> bytes:
    tail = _encode(match)
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _LIST_TABLE.size + len(tail), xid
    cookie = (COOKIE, _ALL) if ours_only else (0, 0)
    return _LIST_TABLE.pack(*header, kind, 0, 0, ofproto.OFPP_ANY, ofproto.OFPG_ANY, *cookie) + tail


def list_ports(xid: int) -> bytes:
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _LIST_PORTS.size, xid
    return _LIST_PORTS.pack(*header, ofproto.OFPMP_PORT_DESC, 0)


def packet_out(port: int | None, frame: bytes) -> bytes:
    """Out of a port, or for None into the switch's own table."""
    size = _PACKET_OUT.size + _OUTPUT.size + len(frame)
    header = ofproto.OFP_VERSION, ofproto.OFPT_PACKET_OUT, size, 0
    head = _PACKET_OUT.pack(*header, ofproto.OFP_NO_BUFFER, CONTROLLER, _OUTPUT.size)
    return head + _output(ofproto.OFPP_TABLE if port is None else port) + frame


def error_text(kind: int, code: int) -> str:
    return f"{ofproto.ofp_error_type_to_str(kind)}, {ofproto.ofp_error_code_to_str(kind, code)}"


def port_is_up(port: Any) -> bool:
    stopped = ofproto.OFPPC_PORT_DOWN | ofproto.OFPPC_NO_FWD | ofproto.OFPPC_NO_RECV
    return not (
        port.state & (ofproto.OFPPS_LINK_DOWN | ofproto.OFPPS_BLOCKED) or port.config & stopped
    )


@cache
def _field(name: str) -> tuple[int, int, int]:
    """A field's class and number, its size in bytes, and the mask that tests all of it."""
    number, kind = ofproto.oxm_get_field_info_by_name(name)
    return number, kind.size, FULL.get(name, (1 << 8 * kind.size) - 1)


@lru_cache(maxsize=2**17)
def _encode(match: Match) -> bytes:
    """Fields go in the order of their numbers, which puts each after its prerequisites."""
    fields = b""
    for (number, size, full), value, mask in sorted((_field(n), v, m) for n, v, m in match):
        is_masked = mask != full
        payload = value.to_bytes(size) + (mask.to_bytes(size) if is_masked else b"")
        fields += (number << 9 | is_masked << 8 | len(payload)).to_bytes(4) + payload
    length = _MATCH.size + len(fields)
    return _MATCH.pack(ofproto.OFPMT_OXM, length) + fields + bytes(-length % 8)
