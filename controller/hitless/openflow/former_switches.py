"""Taking our rules off a switch that has left the scenario file.

The engine no longer knows it, so it is listed, emptied and listed again here.
"""

import logging
from collections.abc import Callable
from math import inf

from hitless.openflow.channel import Channel
from hitless.rollout.observed.tables.ids import Ids
from hitless.rollout.observed.tables.requests import Listing, Read, Write
from hitless.rollout.observed.tokens import token
from hitless.rollout.settings import Settings

log = logging.getLogger("hitless")

_ASK_AGAIN = 2.0


class FormerSwitches:
    def __init__(self, settings: Settings, emptied: Callable[[int], None]) -> None:
        """`emptied` is called with the dpid of one that has listed no rule of ours."""
        self._settings, self._emptied = settings, emptied
        self._asked_at: dict[int, float] = {}

    def visit(self, channel: Channel, now: float) -> None:
        """Call this again and again, for as long as the switch may hold our rules."""
        dpid = channel.datapath.id
        if now >= self._asked_at.get(dpid, -inf) + _ASK_AGAIN:
            self._asked_at[dpid] = now
            channel.read(Read(f"{dpid:#x}", token(), foreign=False, other_kinds=True))

    def listed(self, channel: Channel, listing: Listing) -> None:
        dpid = channel.datapath.id
        if ours := Ids(self._settings).ours(listing.ours, known=()):
            channel.write(Write(f"{dpid:#x}", token(), dict.fromkeys(ours)))
        elif not listing.fault:
            log.info("the switch 0x%016x, which has left the file, holds no rule of ours", dpid)
            self._asked_at.pop(dpid, None)
            self._emptied(dpid)
