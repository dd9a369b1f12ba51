"""How each kind of table entry is written to a switch, and found in its listings."""

from collections.abc import Callable
from typing import Any, NamedTuple

from hitless.openflow import groups, next_hops
from hitless.rollout.rules.entries import Body, Group, Key, NextHop


class Kind(NamedTuple):
    messages: Callable[[Callable[[], int], Any, Any], bytes]
    """Given a source of xids, a key and a body: what sets the entry, or for None deletes it."""
    list_all: Callable[[int], bytes]
    entries_in: Callable[[bytes], dict[Key, Body] | None]
    """Ours, in one part of the answer to `list_all`. None if the part ends inside an entry."""


OTHER_KINDS: dict[type, Kind] = {
    NextHop: Kind(next_hops.messages, next_hops.list_all, next_hops.entries_in),
    Group: Kind(groups.messages, groups.list_all, groups.entries_in),
}
"""By the type of key. Rules are too many to be listed whole, so `listing.py` has ways for them."""
