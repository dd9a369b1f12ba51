"""The paths of a drain that `apart_from` and `prefer` decide, before all the others are chosen."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from hitless.model.apart import group_of
from hitless.model.errors import listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Path
from hitless.model.problem import Traffic
from hitless.planning.budget import Budget
from hitless.planning.paths.together import occupy, paths_together


class Promises:
    """The search for the other paths moves one flow at a time, and knows no delays."""

    def __init__(self, traffic: Traffic, evicted: Mapping[str, Flow], budget: Budget) -> None:
        self._traffic, self._budget = traffic, budget
        self._leaving = {flow.service: traffic.flows.get(flow.service) for flow in evicted.values()}
        self._partners = {name: dict(own) for name, own in traffic.partners.items()}
        self._load = dict(traffic.load)
        self.given: dict[str, Path] = {}
        self.stuck: dict[str, str] = {}
        """Those that cannot all have paths, with the reason."""

    def choose(self, is_heal: bool) -> Traffic:
        """The traffic with those paths given. A heal breaks a promise that it cannot keep."""
        flows = {name: flow for name, flow in self._leaving.items() if flow}
        promised = [f for f in flows.values() if f.terms.prefer or f.name in self._partners]
        for flow in flows.values() if promised else ():
            occupy(self._load, flow, flow.path, -1)
        seen: set[str] = set()
        for flow in sorted(promised, key=lambda flow: (-flow.terms.priority, -flow.demand)):
            if flow.name in seen:
                continue
            seen.update(group := group_of(flow.name, self._partners, flows))
            if self._place([flows[name] for name in group]):
                continue
            if is_heal:
                self._partners |= {name: {} for name in group}
            elif len(group) > 1:
                why = f"no paths were found that keep {listing(map(quote, group))} apart"
                self.stuck |= dict.fromkeys(group, why)
        return self._traffic._replace(partners=self._partners, given=self.given)

    def _place(self, group: list[Flow]) -> bool:
        for flows, needs_room in self._attempts(group):
            load = dict(self._load)
            for flow in flows[len(group) :]:
                occupy(load, flow, flow.path, -1)
            traffic = self._traffic._replace(
                load=load if needs_room else {}, partners=self._partners
            )
            if not (paths := paths_together(traffic, flows, self._budget.share(0.2))):
                continue
            # The usual search does better for a single flow, as it also weighs the others' needs.
            if len(flows) > 1 or (flows[0].terms.prefer and needs_room):
                self._load = load
                self._give(flows, paths)
            return True
        return False

    def _attempts(self, group: list[Flow]) -> Iterator[tuple[list[Flow], bool]]:
        """Their partners move only if they must, and other flows make room only after that."""
        flows = self._traffic.flows
        names = {name for flow in group for name in self._partners.get(flow.name, ())}
        free = sorted((names & flows.keys()) - self._leaving.keys() - self.given.keys())
        partners = [flows[name] for name in free if not flows[name].path_rules.pinned]
        for needs_room in (True, False):
            yield group, needs_room
            if partners:
                yield group + partners, needs_room

    def _give(self, flows: Sequence[Flow], paths: Mapping[str, Path]) -> None:
        for flow in flows:
            path = self.given[flow.name] = paths[flow.name]
            occupy(self._load, flow, path)
            for name in self._partners.get(flow.name, ()):
                self._partners.setdefault(name, {})[flow.name] = [path]


def without_preferences(traffic: Traffic) -> Traffic | None:
    """None if no flow has any."""
    choosy = {name: flow for name, flow in traffic.flows.items() if flow.terms.prefer}
    plain = {n: replace(f, terms=replace(f.terms, prefer=None)) for n, f in choosy.items()}
    return traffic._replace(flows={**traffic.flows, **plain}) if plain else None
