"""How each kind of table entry is written to a switch, and found in its listings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

from hitless.openflow import features, groups, meters, next_hops, rules
from hitless.openflow.framework import RAW_LISTINGS, ofproto
from hitless.rollout.observed.tables.requests import Write
from hitless.rollout.rules.entries import Body, Group, Key, Meter, NextHop, Rule, RuleBody


class Kind(NamedTuple):
    messages: Callable[[Callable[[], int], Any, Any], bytes]
    """Given a source of xids, a key and a body: what sets the entry, or for None deletes it."""
    list_all: Callable[[int], bytes]
    listed_as: int
    """The multipart type of the answer."""
    entries_in: Callable[[bytes], dict[Key, Body] | None]
    """What may be ours in one part of the answer to `list_all`. None if it ends inside an entry."""
    harmless_error: tuple[int, int] | None = None
    """The type and code of an error that its messages may cause although they succeed."""


OTHER_KINDS: dict[type, Kind] = {
    NextHop: Kind(next_hops.messages, next_hops.list_all, ofproto.OFPMP_FLOW, next_hops.entries_in),
    Group: Kind(
        groups.messages, groups.list_all, ofproto.OFPMP_GROUP_DESC, groups.entries_in, groups.EXISTS
    ),
    Meter: Kind(
        meters.messages,
        meters.list_all,
        ofproto.OFPMP_METER_CONFIG,
        meters.entries_in,
        meters.EXISTS,
    ),
}
"""By the type of key. Rules are too many to be listed whole, so `listing.py` has ways for them."""
HARMLESS_ERRORS = {kind.harmless_error for kind in OTHER_KINDS.values()}
RAW_LISTINGS.update(kind.listed_as.to_bytes(2) for kind in OTHER_KINDS.values())
RAW_LISTINGS.update(kind.to_bytes(2) for kind in (ofproto.OFPMP_METER, *features.KINDS))


def messages_for(write: Write, next_xid: Callable[[], int], keys: dict[int, Key]) -> bytes:
    """With barriers between its batches. `keys` is told which entry each xid is about."""

    def about(key: Key) -> int:
        keys[xid := next_xid()] = key
        return xid

    messages: list[bytes] = []
    for batch in write.batches():
        if messages:
            messages.append(rules.barrier(next_xid()))
        for key, body in batch:
            if isinstance(key, Rule):
                rule_body = cast("RuleBody | None", body)
                messages.append(rules.flow_mod(about(key), key, rule_body, version=write.token))
            else:
                messages.append(OTHER_KINDS[type(key)].messages(partial(about, key), key, body))
    return b"".join(messages)
