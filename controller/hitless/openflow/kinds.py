"""How each kind of table entry is written to a switch, and found in its listings."""

from collections.abc import Callable
from typing import Any, NamedTuple

from hitless.openflow import groups, meters, next_hops
from hitless.openflow.framework import RAW_LISTINGS, ofproto
from hitless.rollout.rules.entries import Body, Group, Key, Meter, NextHop


class Kind(NamedTuple):
    messages: Callable[[Callable[[], int], Any, Any], bytes]
    """Given a source of xids, a key and a body: what sets the entry, or for None deletes it."""
    list_all: Callable[[int], bytes]
    listed_as: int
    """The multipart type of the answer."""
    entries_in: Callable[[bytes], dict[Key, Body] | None]
    """Ours, in one part of the answer to `list_all`. None if the part ends inside an entry."""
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
RAW_LISTINGS.add(ofproto.OFPMP_METER.to_bytes(2))
