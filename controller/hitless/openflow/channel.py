"""One switch's connection: sending the engine's requests, and matching answers to them by xid."""

from collections.abc import Mapping
from math import inf
from typing import Any

from hitless.openflow import meters, rules
from hitless.openflow.framework import ofproto, parser
from hitless.openflow.kinds import messages_for
from hitless.openflow.listing import Counting, Reading
from hitless.openflow.trial import TryingOut
from hitless.rollout.counters.readings import CountRules
from hitless.rollout.events import Event, MetersCounted, RulesCounted
from hitless.rollout.observed.tables.requests import Listing, Read, Write
from hitless.rollout.rules.entries import Body, Key

_BACK_IN_STEP = 0.5
_MOST_COUNTINGS = 64


class Channel:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.token = 0
        self.errors: dict[Key, str] = {}
        self.reading: Reading | None = None
        self.trials: list[TryingOut] = []
        self._counting: dict[int, Counting] = {}
        self._meters_xid: int | None = None
        self._keys: dict[int, Key] = {}
        self._last_xid: int | None = None
        self._reports_liveness = False
        self._listed_ports: dict[int, Any] = {}
        self._hang_up_at = inf

    def ports(self) -> dict[int, bool]:
        listed = self.datapath.ports.values()
        self._reports_liveness |= any(port.state & ofproto.OFPPS_LIVE for port in listed)
        return {port.port_no: self.forwards(port) for port in listed}

    def take_ports(self, reply: Any) -> bool:
        """Take one part of the switch's list of its ports. True if it is the last."""
        self._listed_ports.update((port.port_no, port) for port in reply.body)
        if reply.flags & ofproto.OFPMPF_REPLY_MORE:
            return False
        self.datapath.ports, self._listed_ports = self._listed_ports, {}
        return True

    def forwards(self, port: Any) -> bool:
        """Some switches never set the LIVE flag. On those that do, BFD, CFM and LACP clear it."""
        live = bool(port.state & ofproto.OFPPS_LIVE)
        self._reports_liveness |= live
        return rules.port_is_up(port) and (live or not self._reports_liveness)

    def write(self, request: Write) -> None:
        """All the changes and their barriers, in one write."""
        self.token, self.errors, self._keys = request.token, {}, {}
        self.reading = None
        messages = messages_for(request, self._next_xid, self._keys)
        self._last_xid = self._next_xid()
        self.send(messages + rules.barrier(self._last_xid))

    def try_out(self, entries: Mapping[Key, Body]) -> TryingOut:
        """The caller takes it out of `trials` when it has waited long enough."""
        self.trials.append(trial := TryingOut(entries, self._next_xid))
        self.send(trial.data)
        return trial

    def trial_of(self, xid: int) -> TryingOut | None:
        return next((trial for trial in self.trials if xid in trial.xids), None)

    def read(self, request: Read) -> None:
        self.token, self._keys = request.token, {}
        self.reading = Reading(request, self._next_xid)
        self._last_xid = self._next_xid()
        self.send(self.reading.data + rules.barrier(self._last_xid))

    def barrier_answered(self, xid: int) -> bool:
        """True if that ends a write."""
        self._hang_up_at = inf
        for trial in self.trials:
            trial.barrier_answered(xid)
        if self.reading and xid == self._last_xid:
            self.reading.has_passed_barrier = True
            return False
        return xid == self._last_xid

    def take_listing(self, now: float) -> Listing | None:
        """The answer to the last read, once it is complete."""
        if not (self.reading and (listing := self.reading.result)):
            return None
        if self.reading.is_cut_short:
            self._hang_up_at = now + _BACK_IN_STEP
        self.reading, self._last_xid = None, None
        return listing

    def review(self, now: float) -> None:
        """The rest of a listing that was cut short would be taken for other messages."""
        if now >= self._hang_up_at:
            self.datapath.socket.shutdown()

    def ask(self, message: Any) -> None:
        """Send one of the framework's messages, whose answer may as well be lost."""
        message.xid = self._next_xid()
        message.serialize()
        self.offer(bytes(message.buf))

    def count_rules(self, request: CountRules) -> None:
        messages, counting = [], Counting(request)
        if request.meters:
            self._meters_xid = self._next_xid()
            messages.append(meters.count_all(self._meters_xid))
        for match in [rule.match for rule in request.rules] if request.singly else [()]:
            self._counting[xid := self._next_xid()] = counting
            messages.append(rules.list_table(xid, True, match))
        while len(self._counting) > _MOST_COUNTINGS:
            del self._counting[next(iter(self._counting))]
        self.offer(b"".join(messages))

    def counts_in(self, switch: str, xid: int, reply: bytes) -> Event | None:
        """If the reply is to `count_rules`, what it tells."""
        if xid == self._meters_xid:
            return MetersCounted(switch, meters.counts_in(reply))
        if counting := self._counting.get(xid):
            return RulesCounted(switch, counting.token, counting.counts(reply))
        return None

    def count(self, port: int) -> None:
        self.ask(parser.OFPPortStatsRequest(self.datapath, 0, port))

    def send(self, data: bytes) -> None:
        """Never wait: a switch that has stopped reading must not hold up the others."""
        backlog = self.datapath.send_q
        if backlog is None or backlog.qsize() >= backlog.maxsize - 2:
            self.datapath.socket.shutdown()
        elif data := data if backlog.queue else self.datapath.socket.send_now(data):
            self.datapath.send(data)

    def offer(self, data: bytes) -> None:
        """Send what may as well be dropped when the switch is behind."""
        backlog = self.datapath.send_q
        if backlog is not None and backlog.qsize() < backlog.maxsize // 2:
            self.send(data)

    def refuse(self, xid: int, error: str) -> bool:
        """False if the error is of no concern."""
        if trial := self.trial_of(xid):
            trial.refused(xid, error)
            return False
        if xid in self._keys:
            self.errors.setdefault(self._keys[xid], error)
        elif xid == self._meters_xid:
            return False
        elif self.reading:
            self.reading.refused(xid, error)
            return not self.reading.is_optional(xid)
        return True

    def _next_xid(self) -> int:
        xid: int = (self.datapath.xid + 1) & ofproto.MAX_XID
        self.datapath.xid = xid
        return xid
