"""Hitless's rules and requests as OpenFlow 1.3 messages."""

import struct
from functools import cache, lru_cache
from typing import Any

from hitless.model.match import FULL, Match
from hitless.openflow import actions
from hitless.openflow.actions import ALL_BITS
from hitless.openflow.framework import ofproto
from hitless.openflow.probe_frames import stamp
from hitless.rollout.rules.entries import (
    CONTROLLER,
    COOKIE,
    DROP,
    PROBE_PRIORITY,
    Action,
    Labelled,
    Metered,
    Rule,
    RuleBody,
)
from hitless.rollout.rules.probes import CANARY, ECHO, PROBE_SOURCE

# Packing messages here is many times quicker than the framework's objects are, and a round to
# hundreds of switches waits for it.
_HEADER = struct.Struct("!BBHI")
_FLOW_MOD = struct.Struct("!BBHIQQBBHHHIIIH2x")
_PACKET_OUT = struct.Struct("!BBHIIIH6x")
_LIST_TABLE = struct.Struct("!BBHIHH4xB3xII4xQQ")
_LIST_PORTS = struct.Struct("!BBHIHH4x")
_ROLE = struct.Struct("!BBHII4xQ")
_MATCH = struct.Struct("!HH")
_OURS, _ANY = (COOKIE, ALL_BITS), (0, 0)  # a cookie and its mask


def flow_mod(
    xid: int, rule: Rule, body: RuleBody | None, cookie: int = COOKIE, version: int = 0
) -> bytes:
    """`version` is for the canary to write into probes."""
    if body is None:
        return set_rule(xid, 0, rule, None, cookie)
    if rule.priority == PROBE_PRIORITY and rule in (CANARY, ECHO):
        assert isinstance(body, int)
        source = stamp(version) if rule == CANARY else PROBE_SOURCE
        instructions = actions.applying(actions.set_source(source) + actions.encode(body))
        return set_rule(xid, 0, rule, instructions, cookie)
    return set_rule(xid, 0, rule, _instructions(body), cookie)


@lru_cache(maxsize=2**14, typed=True)
def _instructions(body: RuleBody) -> bytes:
    if isinstance(body, Metered):
        return actions.metering(body.meter) + _instructions(body.body)
    if isinstance(body, Labelled):
        return actions.labelling(body)
    return b"" if body == DROP else actions.applying(actions.encode(body))


def set_rule(
    xid: int, table: int, rule: Rule, instructions: bytes | None, cookie: int = COOKIE
) -> bytes:
    """ADD, which also replaces and can be repeated; or for None a strict delete of our own rule."""
    tail = _encode(rule.match) + (instructions or b"")
    command = ofproto.OFPFC_DELETE_STRICT if instructions is None else ofproto.OFPFC_ADD
    header = ofproto.OFP_VERSION, ofproto.OFPT_FLOW_MOD, _FLOW_MOD.size + len(tail), xid
    owner = cookie, ALL_BITS if instructions is None else 0
    anywhere = ofproto.OFP_NO_BUFFER, ofproto.OFPP_ANY, ofproto.OFPG_ANY
    return _FLOW_MOD.pack(*header, *owner, table, command, 0, 0, rule.priority, *anywhere, 0) + tail


def body_in(rule: Rule | None, instructions: bytes) -> RuleBody | None:
    """What the instructions do, if they have a shape that `flow_mod` gives this rule."""
    instructions, meter = actions.without_meter(instructions)
    body = _unmetered_body(rule, instructions)
    return Metered(body, meter) if meter and body is not None else body


def _unmetered_body(rule: Rule | None, instructions: bytes) -> Action | Labelled | None:
    if (applied := actions.applied(instructions)) is None:
        return actions.labelled(instructions)
    if not applied:
        return DROP
    return actions.decode(applied[actions.SET_SOURCE_SIZE :] if rule in (CANARY, ECHO) else applied)


def barrier(xid: int) -> bytes:
    return _HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_BARRIER_REQUEST, _HEADER.size, xid)


def ask_for_role(xid: int) -> bytes:
    """It changes nothing."""
    header = ofproto.OFP_VERSION, ofproto.OFPT_ROLE_REQUEST, _ROLE.size, xid
    return _ROLE.pack(*header, ofproto.OFPCR_ROLE_NOCHANGE, 0)


def list_table(xid: int, ours_only: bool = False, match: Match = (), table: int = 0) -> bytes:
    """Ask for the rules that test at least what the match does."""
    return _about_rules(ofproto.OFPMP_FLOW, xid, _OURS if ours_only else _ANY, match, table)


def list_foreign(xid: int, bit: int) -> bytes:
    """Ask for the rules whose cookie first differs from ours in this bit.

    OpenFlow cannot ask for all cookies but one. The 64 requests together do, with no overlap.
    """
    mask = ALL_BITS >> bit << bit
    return _about_rules(ofproto.OFPMP_FLOW, xid, ((COOKIE ^ 1 << bit) & mask, mask), (), 0)


def count_rules(xid: int, ours_only: bool) -> bytes:
    return _about_rules(ofproto.OFPMP_AGGREGATE, xid, _OURS if ours_only else _ANY, (), 0)


def _about_rules(kind: int, xid: int, cookie: tuple[int, int], match: Match, table: int) -> bytes:
    tail = _encode(match)
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _LIST_TABLE.size + len(tail), xid
    anywhere = ofproto.OFPP_ANY, ofproto.OFPG_ANY
    return _LIST_TABLE.pack(*header, kind, 0, table, *anywhere, *cookie) + tail


def list_ports(xid: int) -> bytes:
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _LIST_PORTS.size, xid
    return _LIST_PORTS.pack(*header, ofproto.OFPMP_PORT_DESC, 0)


def packet_out(port: int | None, frame: bytes) -> bytes:
    """Out of a port, or for None into the switch's own table."""
    output = actions.output(ofproto.OFPP_TABLE if port is None else port)
    size = _PACKET_OUT.size + len(output) + len(frame)
    header = ofproto.OFP_VERSION, ofproto.OFPT_PACKET_OUT, size, 0
    return (
        _PACKET_OUT.pack(*header, ofproto.OFP_NO_BUFFER, CONTROLLER, len(output)) + output + frame
    )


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
