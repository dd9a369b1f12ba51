"""Trying entries out on a switch, beside whatever the engine is asking of it.

They are written, listed and deleted in one piece, so the engine never sees them.
"""

from collections.abc import Callable, Mapping

from hitless.openflow import features, rules
from hitless.openflow.kinds import messages_for
from hitless.openflow.listing import Reading
from hitless.rollout.observed.tables.requests import Read, Trial, Write
from hitless.rollout.rules.entries import Body, Key, Rule


class TryingOut:
    """The messages that make up one trial, and the replies to them so far."""

    def __init__(self, entries: Mapping[Key, Body], next_xid: Callable[[], int]) -> None:
        self.xids: set[int] = set()
        self.is_over = False
        self.takes_roles: bool | None = None
        self._next_xid, self._keys = next_xid, dict[int, Key]()
        self._errors: dict[Key, str] = {}
        self._table_sizes: dict[int, int] = {}
        only = tuple(key for key in entries if isinstance(key, Rule))
        self._reading = Reading(Read("", 0, only, foreign=False, other_kinds=True), self._new_xid)
        self._tables_xid, self.role_xid = self._new_xid(), self._new_xid()
        self._last_xid = self._new_xid()
        self.data = b"".join(
            (
                messages_for(Write("", 0, entries), self._new_xid, self._keys),
                rules.barrier(self._new_xid())
                + self._reading.data
                + rules.barrier(self._new_xid()),
                messages_for(Write("", 0, dict.fromkeys(entries)), self._new_xid, {}),
                features.request(self._tables_xid, features.TABLES),
                rules.ask_for_role(self.role_xid),
                rules.barrier(self._last_xid),
            )
        )

    def _new_xid(self) -> int:
        self.xids.add(xid := self._next_xid())
        return xid

    def barrier_answered(self, xid: int) -> None:
        if xid == self._last_xid:
            self.is_over = self._reading.has_passed_barrier = True

    def refused(self, xid: int, error: str) -> None:
        if xid in self._keys:
            self._errors.setdefault(self._keys[xid], error)
        elif xid == self.role_xid:
            self.takes_roles = False
        else:
            self._reading.refused(xid, error)

    def listed(self, xid: int, reply: bytes) -> None:
        if xid == self._tables_xid:
            self._table_sizes.update(features.table_sizes(reply))
        else:
            self._reading.add(xid, reply)

    def result(self, ports_without_speed: set[int]) -> Trial:
        listed = self._reading.ours.keys()
        return Trial(self._errors, listed, self.takes_roles, self._table_sizes, ports_without_speed)
