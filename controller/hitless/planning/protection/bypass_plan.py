"""The bypasses of a whole network, kept up to date as flows and links change.

A bypass carries load only while its own link is down, so each link is a small problem of its own.
A change marks the links that it touches as *stale*, and only those are planned again.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from copy import copy
from functools import partial
from itertools import pairwise

from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Network, Path
from hitless.model.path_rules import PathRules
from hitless.model.problem import Traffic
from hitless.planning.paths.shortest import open_links
from hitless.planning.protection.packing import Choice, Room, bottlenecks, pack

_NONE: frozenset[Arc] = frozenset()


class BypassPlan:
    """Links are known here by their keys."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.load = dict.fromkeys(network.capacity, 0)
        self.protected: dict[Arc, dict[str, Flow]] = {arc: {} for arc in network.link}
        """The flows on each arc that are to have a bypass."""
        self.chosen: Choice = {arc: {} for arc in network.link}
        self.needs: dict[Arc, Counter[Arc]] = {}
        """What the failure of each link would add to the other arcs."""
        self.stale: dict[Arc, None] = {}
        self.also_barred: Callable[[Flow], Set[Arc]] | None = None
        """Further arcs that a flow's bypasses must keep off, besides its `avoid`."""
        self.last_resort: Callable[[Flow], Set[Arc]] | None = None
        """The arcs that they use only if the flow would otherwise be exposed."""
        self._flows: dict[str, tuple[Flow, Collection[Arc], bool]] = {}
        self._short: dict[Arc, dict[Arc, int]] = {}
        """For each link with an exposed flow, the arcs in its way, and the room that each needs."""
        self._freed: set[Arc] = set()
        self._exposed: dict[Arc, frozenset[str]] = {}
        self._relying: dict[Arc, set[Arc]] = {}
        """For each arc, the links whose bypasses use it."""
        self._failed: set[Arc] = set()
        self._closed, self._frozen = _NONE, _NONE
        self._shut: Mapping[Arc, Set[Arc]] = {}
        self._unfit: Set[str] = frozenset()
        self._no_u_turns: Set[str] = frozenset()
        self._neighbours = open_links(Traffic({}, network.capacity, {}))
        self._avoided: dict[PathRules, frozenset[Arc]] = {}

    @property
    def is_frozen(self) -> bool:
        """Whether any arc is closed to new bypasses."""
        return bool(self._frozen)

    def copy(self) -> "BypassPlan":
        """For trying out a change."""
        other = copy(self)
        other.load, other.chosen, other.needs = dict(self.load), dict(self.chosen), dict(self.needs)
        other.stale, other._flows = dict(self.stale), dict(self._flows)
        other.protected = {arc: dict(flows) for arc, flows in self.protected.items()}
        other._relying = {arc: set(links) for arc, links in self._relying.items()}
        other._short, other._freed = dict(self._short), set(self._freed)
        other._exposed = dict(self._exposed)
        return other

    # Changes

    def put(self, flow: Flow, arcs: Collection[Arc], protect: bool) -> None:
        """The flow is on these arcs, or is about to be."""
        old = self._flows.get(flow.name)
        if old == (flow, arcs, protect):
            return
        self.remove(flow.name)
        self._flows[flow.name] = flow, arcs, protect
        for arc in arcs:
            self.load[arc] += flow.demand
            if protect and arc in self.protected:
                self.protected[arc][flow.name] = flow
                self.stale[self.network.link[arc].key] = None
            if arc in self._relying:
                self._check_relying(arc)

    def remove(self, name: str) -> None:
        if name not in self._flows:
            return
        flow, arcs, protect = self._flows.pop(name)
        self._freed.update(arcs)
        for arc in arcs:
            self.load[arc] -= flow.demand
            if protect and arc in self.protected:
                del self.protected[arc][name]
                self.stale[self.network.link[arc].key] = None

    def restrict(
        self, closed: Set[Arc], frozen: Set[Arc], shut: Mapping[Arc, Set[Arc]], unfit: Set[str]
    ) -> None:
        """No bypass may use a `closed` arc, nor a new one a `frozen` arc.

        `shut` closes more arcs to certain links' bypasses. None starts at an `unfit` switch.
        """
        if (closed, frozen, shut, unfit) == (self._closed, self._frozen, self._shut, self._unfit):
            return
        for arc in closed - self._closed:
            self.stale.update(dict.fromkeys(self._relying.get(arc, ())))
        self.stale.update(dict.fromkeys(shut))
        for switch in unfit - self._unfit:
            arcs = self.network.arc_from[switch].values()
            self.stale.update((self.network.link[arc].key, None) for arc in arcs)
        self._closed, self._frozen = frozenset(closed), frozenset(frozen)
        self._shut, self._unfit = shut, unfit
        self.stale.update(dict.fromkeys(self._short))

    def forbid_u_turns(self, switches: Set[str]) -> None:
        """These switches cannot send a packet out of the port that a bypass brings it in at."""
        for switch in switches ^ self._no_u_turns:
            arcs = self.network.arc_from[switch].values()
            self.stale.update((self.network.link[arc].key, None) for arc in arcs)
        self._no_u_turns = frozenset(switches)

    def set_failed(self, links: Set[Arc]) -> None:
        """The bypasses of these links carry traffic, so there is less room for the others."""
        added = links - self._failed
        for link in self._failed - links:
            self._freed.update(self.needs.get(link, ()))
            self.stale[link] = None
        self._failed = set(links)
        for link in added:
            for arc in self.needs.get(link, ()):
                self._check_relying(arc)

    def close(self, arcs: Set[Arc]) -> None:
        self.restrict(self._closed | arcs, self._frozen, self._shut, self._unfit)

    def forget(self, link: Link, path: Path) -> None:
        """This bypass of the link cannot be installed after all."""
        for arc in link.arcs:
            self.chosen[arc] = {name: own for name, own in self.chosen[arc].items() if own != path}
        self.stale[link.key] = None

    def review_all(self) -> None:
        self.stale.update(dict.fromkeys([*self.needs, *self._short]))

    def _check_relying(self, arc: Arc) -> None:
        for link in self._relying[arc]:
            if link not in self.stale and self.needs[link][arc] > max(self._spare(link, arc), 0):
                self.stale[link] = None

    # Planning

    def load_on(self, arc: Arc, failing: Arc) -> int:
        """What the arc carries just before the link `failing` fails."""
        load = self.load[arc]
        for link in self._failed:
            if link != failing and link in self.needs:
                load += self.needs[link].get(arc, 0)
        return load

    def _spare(self, link: Arc, arc: Arc) -> int:
        return self.network.capacity[arc] - self.load_on(arc, link)

    def next_stale(self) -> Link | None:
        if self._freed:
            self._mark_those_with_new_room()
        return self.network.link[next(iter(self.stale))] if self.stale else None

    def _mark_those_with_new_room(self) -> None:
        freed, self._freed = self._freed, set()
        for link, in_the_way in self._short.items():
            if any(self._spare(link, arc) >= in_the_way[arc] for arc in freed & in_the_way.keys()):
                self.stale[link] = None

    def propose(self, link: Link) -> Choice:
        flows = {arc: self.protected[arc] for arc in link.arcs}
        if any(arc[0] in self._unfit for arc in link.arcs):
            flows = {arc: self._despite_unfit(arc) for arc in link.arcs}
        room, last_resort = self._room(link), self.last_resort
        if last_resort is None:
            return self._packed(link, flows, room)
        wary = room._replace(barred=lambda flow: room.barred(flow) | last_resort(flow))
        choice = self._packed(link, flows, wary)
        return pack(link, flows, room, {arc: self.chosen[arc] | choice[arc] for arc in link.arcs})

    def _packed(self, link: Link, flows: Mapping[Arc, Mapping[str, Flow]], room: Room) -> Choice:
        """Flows keep their bypasses. If one is newly exposed, a fresh start may do better."""
        present = {arc: self.chosen[arc] for arc in link.arcs}
        kept = pack(link, flows, room, present)
        was_exposed = self._exposed.get(link.key, frozenset())
        is_no_worse = all(flows[arc].keys() - kept[arc].keys() <= was_exposed for arc in link.arcs)
        if is_no_worse or link.key in self._failed or not any(present.values()):
            return kept
        return max(kept, pack(link, flows, room, {}), key=lambda choice: _worth(choice, flows))

    def _room(self, link: Link) -> Room:
        closed = self._closed | self._shut[link.key] if link.key in self._shut else self._closed
        spare = partial(self._spare, link.key)
        ends = self._no_u_turns & set(link.ends)
        barred = partial(self._barred_at, ends) if ends else self._barred
        return Room(self.network, self._neighbours, spare, closed, self._frozen, barred)

    def _despite_unfit(self, arc: Arc) -> dict[str, Flow]:
        """The flows that can have a bypass, although one end of the link cannot start any."""
        if arc[0] in self._unfit:
            return {}
        return {name: flow for name, flow in self.protected[arc].items() if not flow.leg}

    def _barred_at(self, ends: Set[str], flow: Flow) -> frozenset[Arc]:
        """The bypass must not come to these switches over the link that the flow goes on by."""
        onward = (arc for arc in self._flows[flow.name][1] if arc[0] in ends)
        return self._barred(flow) | {self.network.back[arc] for arc in onward}

    def _barred(self, flow: Flow) -> frozenset[Arc]:
        rules, avoided = flow.path_rules, _NONE
        if rules.avoid:
            if rules not in self._avoided:
                self._avoided[rules] = frozenset(rules.barred(self.network))
            avoided = self._avoided[rules]
        return avoided | self.also_barred(flow) if self.also_barred else avoided

    def adopt(self, link: Link, choice: Choice) -> None:
        key, needs = link.key, Counter[Arc]()
        self.stale.pop(key, None)
        for arc in link.arcs:
            self.chosen[arc], flows = choice[arc], self.protected[arc]
            totals = Counter[Path]()
            for name, path in choice[arc].items():
                totals[path] += flows[name].demand
            for path, total in totals.items():
                needs.update(dict.fromkeys(pairwise(path), total))
        old = self.needs.pop(key, Counter())
        for arc in old:
            self._relying[arc].discard(key)
        if needs:
            self.needs[key] = needs
        for arc in needs:
            self._relying.setdefault(arc, set()).add(key)
        if key in self._failed and needs != old:
            self._freed.update(old - needs)
            for arc in needs:
                self._check_relying(arc)
        self._note_exposed(link, needs)

    def _note_exposed(self, link: Link, needs: Mapping[Arc, int]) -> None:
        exposed = {arc: [self.protected[arc][n] for n in self.exposed_on(arc)] for arc in link.arcs}
        self._exposed[link.key] = frozenset(flow.name for own in exposed.values() for flow in own)
        if self._exposed[link.key]:
            self._short[link.key] = bottlenecks(link, exposed, self._room(link), needs)
        else:
            self._short.pop(link.key, None)

    def plan(self) -> list[Link]:
        """Plan every stale link, and return those. Nothing is verified here."""
        planned = []
        while link := self.next_stale():
            self.adopt(link, self.propose(link))
            planned.append(link)
        return planned

    def exposed_on(self, arc: Arc) -> Set[str]:
        return self.protected[arc].keys() - self.chosen[arc].keys()


def cover_for(network: Network, flows: Iterable[Flow], by_default: bool) -> BypassPlan:
    """Planned for flows that stand on their paths. `by_default` is for those that do not say."""
    cover = BypassPlan(network)
    for flow in flows:
        cover.put(flow, list(pairwise(flow.path)), flow.terms.is_protected(by_default))
    cover.plan()
    return cover


def _worth(choice: Choice, flows: Mapping[Arc, Mapping[str, Flow]]) -> list[tuple[int, int]]:
    """The demand and the number of flows that it protects, for each priority from the highest."""
    priorities = {flow.terms.priority for own in flows.values() for flow in own.values()}
    worth = dict.fromkeys(sorted(priorities, reverse=True), (0, 0))
    for arc, own in choice.items():
        for flow in map(flows[arc].__getitem__, own):
            demand, number = worth[flow.terms.priority]
            worth[flow.terms.priority] = demand + flow.demand, number + 1
    return list(worth.values())
