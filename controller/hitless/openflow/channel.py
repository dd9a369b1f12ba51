"""One switch's connection: sending the engine's requests, and matching answers to them by xid."""

from typing import Any

from hitless.openflow import rules
from hitless.openflow.framework import ofproto, parser
from hitless.rollout.tables import Read, Rule, Write

_TAKEN = "another application has a rule with the same match and priority"


class Channel:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.token = 0
        self.errors: dict[Rule, str] = {}
        self.entries: list[Any] = []
        self.others: set[Rule] = set()
        """Other applications' rules. An ADD ignores cookies, and would replace them."""
        self._rules: dict[int, Rule] = {}
        self._last_xid: int | None = None

    def write(self, request: Write) -> None:
        """All the FlowMods and their barrier, in one write."""
        self.token, self.errors, self._rules = request.token, {}, {}
        messages = []
        for rule, port in request.changes.items():
            if port is not None and self.others and rule in self.others:
                self.errors[rule] = _TAKEN
                continue
            xid = self._next_xid()
            self._rules[xid] = rule
            messages.append(rules.flow_mod(xid, rule, port))
        self._last_xid = self._next_xid()
        self.send(b"".join(messages) + rules.barrier(self._last_xid))

    def read(self, request: Read) -> None:
        self.token, self.entries, self._rules = request.token, [], {}
        message = parser.OFPFlowStatsRequest(self.datapath, table_id=0)
        self._last_xid = message.xid = self._next_xid()
        message.serialize()
        self.send(message.buf)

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
            self.datapath.send(data)

    def answers(self, xid: int) -> bool:
        return xid == self._last_xid

    def refuse(self, xid: int, error: str) -> None:
        if xid in self._rules:
            self.errors[self._rules[xid]] = error

    def _next_xid(self) -> int:
        xid: int = (self.datapath.xid + 1) & ofproto.MAX_XID
        self.datapath.xid = xid
        return xid
