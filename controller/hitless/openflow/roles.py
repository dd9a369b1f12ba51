"""OpenFlow roles, where controllers share a state: the leader is MASTER, and the others SLAVE.

The term is the `generation_id`. A switch that has seen a term refuses every earlier one, and
every write of the controller that held it.

A switch may remember a generation that no term of this database has reached, as after a restore.
The leader then asks for that number, and takes a term above it. A deposed leader is refused in the
same way, so nothing is done until the database has renewed the lease after the switch answered.
"""

import logging
import time
from collections import deque
from typing import Any, NamedTuple

from hitless.openflow.channel import Channel
from hitless.openflow.framework import ofproto, parser
from hitless.store.lease import HIGHEST_PASSED, Election

log = logging.getLogger("hitless")

_ASK_AGAIN = 1.0
_CIRCLE, _HALF_CIRCLE = 2**64, 2**63
_OUTRANKED = "another controller is its master"
_STALE = ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE
_DEMOTED = ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE


class Claim(NamedTuple):
    term: int
    master: bool


class _Remembered(NamedTuple):
    """A switch's generation, which is ahead of the term that it was asked to accept."""

    generation: int
    term: int
    heard_at: float


def _is_ahead(generation: int, term: int) -> bool:
    """Generations wrap around. A switch refuses a term that is up to half the circle behind."""
    return 0 < (generation - term) % _CIRCLE <= _HALF_CIRCLE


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
        self._was_granted = False
        """Whether the switch has ever granted that claim on this connection."""
        self._query_xid: int | None = None
        self._remembered: _Remembered | None = None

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
            self._was_granted, self._query_xid, self._remembered = False, None, None
        elif self.granted or now < self._asked_at + _ASK_AGAIN:
            return
        else:
            self.refusal = self.refusal or "it has not answered the request for a role"
        role = ofproto.OFPCR_ROLE_MASTER if claim.master else ofproto.OFPCR_ROLE_SLAVE
        self._xids.append(self._request(role, claim.term))
        self._asked_at = now

    def _request(self, role: int, generation: int) -> int:
        """Returns its xid."""
        request = parser.OFPRoleRequest(self._channel.datapath, role, generation)
        self._channel.ask(request)
        return int(request.xid)

    def answered(self, reply: Any) -> None:
        if self._asked is None:
            return
        is_master = reply.role == ofproto.OFPCR_ROLE_MASTER
        if reply.xid in self._xids and self._asked.master == is_master:
            self.granted, self.refusal = self._asked, ""
            self._was_granted, self._remembered = True, None
        elif reply.xid == self._query_xid and _is_ahead(reply.generation_id, self._asked.term):
            self._remembered = _Remembered(reply.generation_id, self._asked.term, time.monotonic())

    def catch_up(self, election: Election, switch: str) -> None:
        """Get ahead of the generation that the switch remembers, if the lease is still ours."""
        if self._remembered is None:
            return
        generation, term, heard_at = self._remembered
        if not election.has_held_since(term, heard_at):
            return
        self._remembered = None
        log.warning(
            "switch %s remembers the generation_id %d, which is ahead of term %d. Passing it",
            *(switch, generation, term),
        )
        if generation <= HIGHEST_PASSED:
            election.pass_over(term, generation)
        else:
            # No term can be that high, so the switch is moved on round the circle instead, to
            # behind the term. If this arrives after a successor's claim, it is refused as stale.
            self._request(ofproto.OFPCR_ROLE_SLAVE, (generation + _HALF_CIRCLE - 1) % _CIRCLE)

    def refused(self, error: Any, text: str) -> bool:
        """False if the error is not about the role."""
        kind = error.type, getattr(error, "code", None)
        if kind != _DEMOTED and error.xid not in self._xids:
            return False
        if error.xid in self._xids or self.granted:
            outranked = kind in (_STALE, _DEMOTED)
            self.granted = None
            self.refusal = _OUTRANKED if outranked else f"it takes no OpenFlow role ({text})"
        # A controller that took the switch from us is alive, and would only outbid us in turn.
        if kind == _STALE and self._asked and self._asked.master and not self._was_granted:
            self._query_xid = self._request(ofproto.OFPCR_ROLE_NOCHANGE, 0)
        return True
