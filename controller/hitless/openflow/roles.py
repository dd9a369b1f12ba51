"""OpenFlow roles, where controllers share a state: the leader is MASTER, and the others SLAVE.

The term is the `generation_id`. A switch that has seen a term refuses every earlier one, and
every write of the controller that held it.
"""

from collections import deque
from typing import Any, NamedTuple

from hitless.openflow.channel import Channel
from hitless.openflow.framework import ofproto, parser

_ASK_AGAIN = 1.0
_OUTRANKED = "another controller is its master"
_STALE = ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE
_DEMOTED = ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE


class Claim(NamedTuple):
    term: int
    master: bool


class Role:
    """What one connection has asked of its switch, and what the switch said."""

    def __init__(self, channel: Channel) -> None:
        self.granted: Claim | None = None
        self.refusal = self._told = ""
        self._channel = channel
        self._asked: Claim | None = None
        self._asked_at = 0.0
        self._xids = deque[int](maxlen=60)
        """Of the requests for that claim. A slow switch may answer one that has been repeated."""

    @property
    def is_outranked(self) -> bool:
        return self.refusal == _OUTRANKED

    def take_news(self) -> str:
        """The refusal, unless it is the same as at the last call."""
        told, self._told = self._told, self.refusal
        return "" if told == self.refusal else self.refusal

    def ask(self, claim: Claim, now: float) -> None:
        """Send the request, unless it has been granted, or was sent a moment ago."""
        if claim != self._asked:
            self._asked, self.granted, self.refusal = claim, None, ""
            self._xids.clear()
        elif self.granted or now < self._asked_at + _ASK_AGAIN:
            return
        else:
            self.refusal = self.refusal or "it has not answered the request for a role"
        role = ofproto.OFPCR_ROLE_MASTER if claim.master else ofproto.OFPCR_ROLE_SLAVE
        request = parser.OFPRoleRequest(self._channel.datapath, role, claim.term)
        self._channel.ask(request)
        self._asked_at = now
        self._xids.append(request.xid)

    def answered(self, reply: Any) -> None:
        is_master = reply.role == ofproto.OFPCR_ROLE_MASTER
        if reply.xid in self._xids and self._asked and self._asked.master == is_master:
            self.granted, self.refusal = self._asked, ""

    def refused(self, error: Any, text: str) -> bool:
        """False if the error is not about the role."""
        kind = error.type, getattr(error, "code", None)
        if kind != _DEMOTED and error.xid not in self._xids:
            return False
        if error.xid in self._xids or self.granted:
            outranked = kind in (_STALE, _DEMOTED)
            self.granted = None
            self.refusal = _OUTRANKED if outranked else f"it takes no OpenFlow role ({text})"
        return True
