"""Groups as OpenFlow 1.3 messages."""

import struct
from collections.abc import Callable

from hitless.openflow import actions
from hitless.openflow.framework import ofproto
from hitless.openflow.rules import barrier
from hitless.rollout.rules.entries import (
    UNKNOWN,
    Body,
    Bucket,
    Buckets,
    Group,
    Key,
    Retag,
)

_GROUP_MOD = struct.Struct("!BBHIHBxI")
_LIST_GROUPS = struct.Struct("!BBHIHH4x")
_GROUP = struct.Struct("!HBxI")
_BUCKET = struct.Struct("!HHII4x")
_FIRST_ENTRY = 16
EXISTS = ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_GROUP_EXISTS


def messages(next_xid: Callable[[], int], key: Group, body: Buckets | None) -> bytes:
    """An ADD fails if the group is there, and a MODIFY if it is not. One after the other cannot."""
    if body is None:
        return _group_mod(next_xid(), ofproto.OFPGC_DELETE, key, Buckets(False, ()))
    add = _group_mod(next_xid(), ofproto.OFPGC_ADD, key, body)
    return add + barrier(next_xid()) + _group_mod(next_xid(), ofproto.OFPGC_MODIFY, key, body)


def _group_mod(xid: int, command: int, key: Group, body: Buckets) -> bytes:
    kind = ofproto.OFPGT_FF if body.fails_over else ofproto.OFPGT_SELECT
    buckets = b"".join(_bucket(bucket, body.fails_over) for bucket in body.buckets)
    header = ofproto.OFP_VERSION, ofproto.OFPT_GROUP_MOD, _GROUP_MOD.size + len(buckets), xid
    return _GROUP_MOD.pack(*header, command, kind, key.number) + buckets


def _bucket(bucket: Bucket, fails_over: bool) -> bytes:
    if bucket.group:
        work = actions.to_group(bucket.group)
    else:
        work = actions.encode(Retag(bucket.port, True, bucket.tag) if bucket.tag else bucket.port)
    weight, watched = (0, bucket.watched) if fails_over else (1, ofproto.OFPP_ANY)
    return _BUCKET.pack(_BUCKET.size + len(work), weight, watched, ofproto.OFPG_ANY) + work


def list_all(xid: int) -> bytes:
    header = ofproto.OFP_VERSION, ofproto.OFPT_MULTIPART_REQUEST, _LIST_GROUPS.size, xid
    return _LIST_GROUPS.pack(*header, ofproto.OFPMP_GROUP_DESC, 0)


def entries_in(reply: bytes) -> dict[Key, Body] | None:
    found: dict[Key, Body] = {}
    at = _FIRST_ENTRY
    while at + _GROUP.size <= len(reply):
        size, kind, number = _GROUP.unpack_from(reply, at)
        if size < _GROUP.size or at + size > len(reply):
            return None
        found[Group(number)] = _buckets(kind, reply[at + _GROUP.size : at + size])
        at += size
    return found if at == len(reply) else None


def _buckets(kind: int, data: bytes) -> Body:
    """UNKNOWN unless the group has a shape that we give them."""
    fails_over, found = kind == ofproto.OFPGT_FF, []
    while len(data) >= _BUCKET.size:
        size, _, watched, _ = _BUCKET.unpack_from(data)
        work, data = data[_BUCKET.size : size], data[max(size, _BUCKET.size) :]
        watched, action = watched if fails_over else 0, actions.decode(work)
        if group := actions.group_in(work):
            found.append(Bucket(watched, group=group))
        elif isinstance(action, int):
            found.append(Bucket(watched, action))
        elif action and action.push and action.vlan:
            found.append(Bucket(watched, action.port, action.vlan))
        else:
            return UNKNOWN
    is_ours = fails_over or kind == ofproto.OFPGT_SELECT
    return Buckets(fails_over, tuple(found)) if is_ours else UNKNOWN
