"""Which connection speaks for each dpid, when more than one claims it.

A switch that has restarted connects beside its own dead connection, and takes over once that has
failed to answer. If both answer, two switches share a dpid. The first then stays in use, unless
none of its links works: the links tell which of the two is the one in the file.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hitless.formats.address import Address
from hitless.openflow.channel import Channel
from hitless.openflow.framework import parser

log = logging.getLogger("hitless")

_MOST_SPARES = 3
_ANSWER_SECONDS = 0.5
_TRIAL_SECONDS = 2.0


@dataclass
class _Claims:
    in_use: Channel | None
    since: float
    spares: list[Channel] = field(default_factory=list)
    strangers: set[Channel] = field(default_factory=set)
    """The spares that are known to be another switch."""
    asked_at: float | None = None
    """When the one in use was asked whether it is still there."""


class Switchboard:
    def __init__(self, changed: Callable[[int], None]) -> None:
        """`changed` is called with a dpid whenever another connection, or none, speaks for it."""
        self._claims: dict[int, _Claims] = {}
        self._changed = changed

    @property
    def dpids(self) -> list[int]:
        return list(self._claims)

    def channel(self, dpid: int) -> Channel | None:
        return self._claims[dpid].in_use if dpid in self._claims else None

    def clash(self, dpid: int) -> str | None:
        claims = self._claims.get(dpid)
        if not claims or not claims.spares or claims.asked_at is not None:
            return None
        return f"another switch, at {_peer(claims.spares[-1])}, claims its dpid too, and is ignored"

    def opened(self, datapath: Any, now: float) -> None:
        claims = self._claims.setdefault(datapath.id, _Claims(None, now))
        channel = Channel(datapath)
        if claims.in_use is None:
            self._use(datapath.id, channel, now)
            return
        claims.spares.append(channel)
        if len(claims.spares) > _MOST_SPARES:
            claims.spares[0].datapath.socket.shutdown()
        claims.asked_at = now
        claims.in_use.ask(parser.OFPEchoRequest(claims.in_use.datapath, b"hitless"))

    def closed(self, datapath: Any, now: float) -> None:
        if (claims := self._claims.get(datapath.id)) is None:
            return
        claims.spares = [spare for spare in claims.spares if spare.datapath is not datapath]
        claims.strangers.intersection_update(claims.spares)
        if claims.in_use and claims.in_use.datapath is datapath:
            successors = [spare for spare in claims.spares if spare not in claims.strangers]
            self._use(datapath.id, successors[-1] if successors else None, now)
        if not (claims.in_use or claims.spares):
            del self._claims[datapath.id]

    def answered(self, datapath: Any) -> None:
        """A connection has answered an echo request."""
        claims = self._claims.get(datapath.id)
        if not (claims and claims.asked_at is not None and claims.in_use):
            return
        if claims.in_use.datapath is datapath:
            claims.asked_at = None
            own = _hardware(claims.in_use)
            claims.strangers.update(spare for spare in claims.spares if _hardware(spare) != own)
            if clash := self.clash(datapath.id):
                log.error("the dpid 0x%016x is in use, and %s", datapath.id, clash)

    def review(self, is_cut_off: Callable[[int], bool], now: float) -> None:
        for dpid, claims in list(self._claims.items()):
            if claims.in_use:
                claims.in_use.review(now)
            if not (claims.spares and (old := claims.in_use)):
                continue
            if claims.asked_at is not None:
                successors = [spare for spare in claims.spares if spare not in claims.strangers]
                if successors and now >= claims.asked_at + _ANSWER_SECONDS:
                    old.datapath.socket.shutdown()
            elif now >= claims.since + _TRIAL_SECONDS and is_cut_off(dpid):
                claims.spares.append(old)
                claims.strangers.add(old)
                self._use(dpid, claims.spares[0], now)

    def _use(self, dpid: int, channel: Channel | None, now: float) -> None:
        claims = self._claims[dpid]
        claims.in_use, claims.since, claims.asked_at = channel, now, None
        claims.spares = [spare for spare in claims.spares if spare is not channel]
        claims.strangers.intersection_update(claims.spares)
        self._changed(dpid)


def _hardware(channel: Channel) -> set[tuple[int, str]]:
    return {(number, port.hw_addr) for number, port in channel.datapath.ports.items()}


def _peer(channel: Channel) -> Address:
    return Address(*channel.datapath.address[:2])
