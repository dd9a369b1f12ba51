"""Putting the network's faults, and their ends, into the history."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import NamedTuple

from hitless.model.network import Arc
from hitless.rollout.changes import News
from hitless.rollout.conditions import Condition, Subject
from hitless.rollout.history import Happening, service_names
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.records import Records
from hitless.rollout.state.ledger import Ledger

_LOOK_AGAIN = 0.25
"""No event marks the first probe that crosses a link."""
_ENDS = {"link": "works again", "switch": "works again", "loss": "no longer loses packets"}


class _Fault(NamedTuple):
    text: str
    arcs: Iterable[Arc] = ()
    switches: Iterable[str] = ()


class FaultHistory:
    """The conditions are saved, so a restart neither repeats a fault nor misses its end."""

    def __init__(self, ledger: Ledger, observed: ObservedNetwork, records: Records) -> None:
        self._ledger, self._observed, self._records = ledger, observed, records
        self._conditions, self._news = records.conditions, News(*observed.topics)
        self._links = {str(link): link for link in ledger.network.links}
        subjects = {("link", name) for name in self._links}
        subjects |= {("switch", name) for name in ledger.network.switches}
        self._unconfirmed = subjects | {own for own in self._conditions.of if own[0] in _ENDS}
        """Those that are not known to work."""
        self._due_at = inf

    @property
    def wake_at(self) -> float:
        return -inf if self._news else self._due_at

    def look(self, now: float) -> None:
        if not self._news.take() and now < self._due_at:
            return
        faults = self._faults(now)
        for subject in sorted(self._unconfirmed - faults.keys()):
            self._note_if_it_works(subject, now)
        for subject, fault in faults.items():
            self._note_fault(subject, fault, now)
        self._due_at = now + _LOOK_AGAIN if self._unconfirmed - faults.keys() else inf

    def _note_fault(self, subject: Subject, fault: _Fault, now: float) -> None:
        self._unconfirmed.add(subject)
        old, time = self._conditions.of.get(subject), now + self._records.epoch
        if old is None or old.state == "up":
            names = sorted(self._ledger.crossing(fault.arcs, fault.switches))
            flows = service_names(map(self._ledger.flows.__getitem__, names))
            self._records.history.note(Happening(subject[0], fault.text, flows=flows), now)
            self._conditions.put(subject, Condition("down", time, flows=flows))

    def _note_if_it_works(self, subject: Subject, now: float) -> None:
        (kind, name), old = subject, self._conditions.of.get(subject)
        if name not in (self._ledger.network.switches if kind == "switch" else self._links):
            self._conditions.forget(subject)  # It has left the file.
        elif not self._has_shown_itself(subject, now):
            return
        elif old is None or old.state != "up":
            self._conditions.put(subject, Condition("up", now + self._records.epoch))
            if old:
                text = f"{'switch' if kind == 'switch' else 'link'} {name} {_ENDS[kind]}"
                self._records.history.note(Happening(kind, text, flows=old.flows), now)
        self._unconfirmed.remove(subject)

    def _has_shown_itself(self, subject: Subject, now: float) -> bool:
        (kind, name), observed = subject, self._observed
        if kind == "switch":
            return name not in observed.unreachable
        link, is_starting = self._links[name], now < observed.has_heard_all_at
        if kind == "loss":
            return not is_starting
        if is_starting and observed.settings.probes:
            return all(observed.probes.crossed(arc, 0) for arc in link.arcs)
        return (all if is_starting else any)(map(observed.is_connected, link.ends))

    def _faults(self, now: float) -> Mapping[Subject, _Fault]:
        observed, links = self._observed, self._ledger.network.link
        found: dict[Subject, _Fault] = {}
        for key, fault in observed.links.faults.items():
            link = links[key]
            found["link", str(link)] = _Fault(f"link {link} {fault}", link.arcs)
        for arc in observed.lossy.of:
            text = f"link {links[arc]} {observed.lossy.text(arc)}"
            found["loss", str(links[arc])] = _Fault(text, [arc])
        awaited = observed.switches.unheard if now < observed.has_heard_all_at else set()
        for switch in sorted(observed.unreachable.keys() - awaited):
            found["switch", switch] = _Fault(observed.unreachable[switch].why, (), [switch])
        return found
