"""Putting the network's faults, and their ends, into the history."""

from collections.abc import Iterable, Mapping
from math import inf

from hitless.model.network import Arc
from hitless.rollout.changes import News
from hitless.rollout.history import Happening, History, service_names
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.ledger import Ledger

_Subject = tuple[str, str]
"""The kind of event, and the link or switch in words."""


class FaultHistory:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        history: History,
        earlier: "FaultHistory | None",
    ) -> None:
        self._ledger, self._observed, self._history = ledger, observed, history
        self._told: dict[_Subject, tuple[str, ...]] = earlier._told if earlier else {}
        """The faults that stand, each with the flows that it met."""
        self._news = News(*observed.topics)

    @property
    def wake_at(self) -> float:
        return -inf if self._news else inf

    def look(self, now: float) -> None:
        if not self._news.take():
            return
        faults = self._faults()
        for subject in [subject for subject in self._told if subject not in faults]:
            kind, name = subject
            end = "no longer loses packets" if kind == "loss" else "works again"
            self._history.note(Happening(kind, f"{name} {end}", flows=self._told.pop(subject)), now)
        for subject, (text, arcs, switches) in faults.items():
            if subject not in self._told:
                names = sorted(self._ledger.crossing(arcs, switches))
                flows = self._told[subject] = service_names(
                    map(self._ledger.flows.__getitem__, names)
                )
                self._history.note(Happening(subject[0], text, flows=flows), now)

    def _faults(self) -> Mapping[_Subject, tuple[str, Iterable[Arc], Iterable[str]]]:
        observed, links = self._observed, self._ledger.network.link
        found: dict[_Subject, tuple[str, Iterable[Arc], Iterable[str]]] = {}
        for key, fault in observed.links.faults.items():
            found["link", f"link {links[key]}"] = f"link {links[key]} {fault}", links[key].arcs, ()
        for arc in observed.lossy.of:
            text = f"link {links[arc]} {observed.lossy.text(arc)}"
            found["loss", f"link {links[arc]}"] = text, [arc], ()
        for switch in sorted(observed.unreachable.keys() - observed.switches.unheard):
            found["switch", f"switch {switch}"] = observed.unreachable[switch].why, (), [switch]
        return found
