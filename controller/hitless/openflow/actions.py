"""The actions and instructions of our entries, as bytes."""

import struct

from hitless.model.match import VLAN_PRESENT
from hitless.openflow.framework import ofproto
from hitless.rollout.rules.entries import CONTROLLER, Action, Labelled, Meter, Retag, port_in

NEXT_HOP_TABLE = 1
ALL_BITS = 2**64 - 1

_APPLY = struct.Struct("!HH4x")
_OUTPUT = struct.Struct("!HHIH6x")
_GROUP = struct.Struct("!HHI")
_SET_VLAN = struct.Struct("!HHIH6x")
_SET_SOURCE = struct.Struct("!HHI6s2x")
_PUSH = struct.pack("!HHH2x", ofproto.OFPAT_PUSH_VLAN, 8, 0x8100)
_POP = struct.pack("!HH4x", ofproto.OFPAT_POP_VLAN, 8)
_METADATA = struct.Struct("!HH4xQQ")
_METER = struct.Struct("!HHI")
_GOTO = struct.pack("!HHB3x", ofproto.OFPIT_GOTO_TABLE, 8, NEXT_HOP_TABLE)
SET_SOURCE_SIZE = _SET_SOURCE.size

# Actions


def output(port: int) -> bytes:
    whole = ofproto.OFPCML_NO_BUFFER if port == CONTROLLER else 0
    return _OUTPUT.pack(ofproto.OFPAT_OUTPUT, _OUTPUT.size, port, whole)


def set_source(mac: int) -> bytes:
    head = ofproto.OFPAT_SET_FIELD, _SET_SOURCE.size, ofproto.OXM_OF_ETH_SRC
    return _SET_SOURCE.pack(*head, mac.to_bytes(6))


def to_group(number: int) -> bytes:
    return _GROUP.pack(ofproto.OFPAT_GROUP, _GROUP.size, number)


def group_in(actions: bytes) -> int | None:
    """The group that they lead to, if that is all they do."""
    number = int.from_bytes(actions[4:8])
    return number if actions == to_group(number) else None


def encode(action: Action) -> bytes:
    if isinstance(action, Retag):
        return _retagging(action) + output(action.port)
    return output(action)


def decode(actions: bytes) -> Action | None:
    """None unless they have a shape that `encode` gives."""
    if len(actions) < _OUTPUT.size:
        return None
    kind, _, port, _ = _OUTPUT.unpack_from(actions, len(actions) - _OUTPUT.size)
    return _action(actions[: -_OUTPUT.size], port) if kind == ofproto.OFPAT_OUTPUT else None


def _retagging(action: Retag) -> bytes:
    if action.vlan is None:
        return _POP
    head = ofproto.OFPAT_SET_FIELD, _SET_VLAN.size, ofproto.OXM_OF_VLAN_VID
    return _PUSH * action.push + _SET_VLAN.pack(*head, VLAN_PRESENT | action.vlan)


def _action(retagging: bytes, port: int) -> Action | None:
    if not retagging:
        return port
    vlan = None if retagging == _POP else int.from_bytes(retagging[-8:-6]) & ~VLAN_PRESENT
    retag = Retag(port, retagging.startswith(_PUSH), vlan)
    return retag if _retagging(retag) == retagging else None


# Instructions


def applying(actions: bytes) -> bytes:
    return _APPLY.pack(ofproto.OFPIT_APPLY_ACTIONS, _APPLY.size + len(actions)) + actions


def applied(instructions: bytes) -> bytes | None:
    """The actions, if applying those is all that the instructions do."""
    actions = instructions[_APPLY.size :]
    return actions if not instructions or instructions[:4] == applying(actions)[:4] else None


def metering(meter: Meter) -> bytes:
    return _METER.pack(ofproto.OFPIT_METER, _METER.size, meter.number)


def without_meter(instructions: bytes) -> tuple[bytes, Meter | None]:
    """The other instructions, and the meter. A switch may list them in any order."""
    at = 0
    while at + _METER.size <= len(instructions):
        kind, size, number = _METER.unpack_from(instructions, at)
        if kind == ofproto.OFPIT_METER:
            return instructions[:at] + instructions[at + size :], Meter(number)
        at += max(size, _METER.size)
    return instructions, None


def labelling(body: Labelled) -> bytes:
    first = applying(_retagging(body.action)) if isinstance(body.action, Retag) else b""
    head = ofproto.OFPIT_WRITE_METADATA, _METADATA.size
    return first + _METADATA.pack(*head, body.label, ALL_BITS) + _GOTO


def labelled(instructions: bytes) -> Labelled | None:
    """None unless they do what `labelling` gives. A switch may list them in any order."""
    by_kind: dict[int, bytes] = {}
    while len(instructions) >= _APPLY.size:
        kind, size = _APPLY.unpack_from(instructions)
        by_kind[kind], instructions = instructions[:size], instructions[max(size, _APPLY.size) :]
    retagging = by_kind.pop(ofproto.OFPIT_APPLY_ACTIONS, b"")[_APPLY.size :]
    metadata = by_kind.pop(ofproto.OFPIT_WRITE_METADATA, b"")
    if len(metadata) != _METADATA.size or by_kind != {ofproto.OFPIT_GOTO_TABLE: _GOTO}:
        return None
    *_, label, mask = _METADATA.unpack(metadata)
    action = _action(retagging, port_in(label))
    return Labelled(action, label) if action is not None and mask == ALL_BITS else None
