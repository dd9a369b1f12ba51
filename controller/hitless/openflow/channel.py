"""One switch's connection: sending the engine's requests, and matching answers to them by xid."""

from typing import Any

from hitless.openflow import rules
from hitless.openflow.framework import ofproto, parser
from hitless.openflow.listing import Listing
from hitless.rollout.seen.rules import Rule
from hitless.rollout.seen.tables import Read, Write


class Channel:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.token = 0
        self.errors: dict[Rule, str] = {}
        self.listing = Listing()
        self.meter_xid: int | None = None
        self._rules: dict[int, Rule] = {}
        self._last_xid: int | None = None
        self._reports_liveness = False

    def ports(self) -> dict[int, bool]:
        listed = self.datapath.ports.values()
        self._reports_liveness |= any(port.state & ofproto.OFPPS_LIVE for port in listed)
        return {port.port_no: self.forwards(port) for port in listed}

    def forwards(self, port: Any) -> bool:
        """Some switches never set the LIVE flag. On those that do, BFD, CFM and LACP clear it."""
        live = bool(port.state & ofproto.OFPPS_LIVE)
        self._reports_liveness |= live
        return rules.port_is_up(port) and (live or not self._reports_liveness)

    def write(self, request: Write) -> None:
        """All the FlowMods and their barrier, in one write."""
        self.token, self.errors, self._rules = request.token, {}, {}
        messages: list[bytes] = []
        for batch in request.batches():
            if messages:
                messages.append(rules.barrier(self._next_xid()))
            for rule, action in batch:
                self._rules[xid := self._next_xid()] = rule
                messages.append(rules.flow_mod(xid, rule, action, version=request.token))
        self._last_xid = self._next_xid()
        self.send(b"".join(messages) + rules.barrier(self._last_xid))

    def read(self, request: Read) -> None:
        self.token, self.listing, self._rules = request.token, Listing(request.whole), {}
        self._last_xid = self._next_xid()
        self.send(rules.list_table(self._last_xid))

    def ask(self, message: Any) -> None:
        """Send one of the framework's messages, whose answer may as well be lost."""
        message.xid = self._next_xid()
        message.serialize()
        self.offer(bytes(message.buf))

    def meter(self) -> None:
        self.meter_xid = self._next_xid()
        self.offer(rules.list_table(self.meter_xid, ours_only=True))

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

    def answers(self, xid: int) -> bool:
        return xid == self._last_xid

    def refuse(self, xid: int, error: str) -> None:
        if xid in self._rules:
            self.errors[self._rules[xid]] = error

    def _next_xid(self) -> int:
        xid: int = (self.datapath.xid + 1) & ofproto.MAX_XID
        self.datapath.xid = xid
        return xid
