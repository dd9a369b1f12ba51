"""Rerouting without Hitless's schedule, to compare with. The controller cannot do this."""

from collections.abc import Mapping
from random import Random

from hitless.lab import wire
from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Entry, Key, group_key, meter_key
from hitless.model.errors import ScenarioError, quote
from hitless.model.match import FLOW_PRIORITY, VLAN_PRESENT, Match
from hitless.model.network import Path
from hitless.model.scenario import Scenario
from hitless.model.schedule import Rounds, Update
from hitless.planning.in_order import in_order
from hitless.rollout.rules import entries
from hitless.rollout.rules.flows import action_of, actions_of, rule_of
from hitless.rollout.rules.fragments import fragments_with

Edit = tuple[str, Key, Entry | None]
"""A switch, a rule, and what the rule is to do, or None to delete it."""


def key_for(key: entries.Key) -> Key:
    """As a simulated switch knows the entry."""
    if isinstance(key, entries.Group):
        return group_key(key.number)
    if isinstance(key, entries.Meter):
        return meter_key(key.number)
    if isinstance(key, entries.NextHop):
        in_port: Match = (("in_port", key.in_port, wire.ANY),) if key.in_port else ()
        return FLOW_PRIORITY + bool(key.in_port), (*in_port, ("metadata", key.label, 2**64 - 1))
    return key


def entry_for(body: entries.Body | None) -> Entry | None:
    match body:
        case None:
            return None
        case entries.Retag(port, push, vlan):
            last = ("pop", 0) if vlan is None else ("vlan_vid", VLAN_PRESENT | vlan)
            return Entry(port, rewrites=(("push", 0x8100), last) if push else (last,))
        case entries.Labelled(action, label):
            plain = entry_for(action)
            return Entry(None, rewrites=(*(plain.rewrites if plain else ()), ("metadata", label)))
        case entries.Metered(unmetered, meter):
            plain = entry_for(unmetered)
            return plain and plain._replace(rewrites=(("meter", meter.number), *plain.rewrites))
        case entries.Band(kilobits, burst):
            return Entry(None, band=(kilobits, burst))
        case entries.ToGroup(number):
            return Entry(None, rewrites=(("group", number),))
        case entries.Buckets(fails_over, buckets):
            kind = wire.FAST_FAILOVER if fails_over else wire.SELECT
            return Entry(None, kind, buckets=tuple(map(_bucket_for, buckets)))
        case _:
            return Entry(body or None)


def _bucket_for(bucket: entries.Bucket) -> wire.Bucket:
    if bucket.group:
        return wire.Bucket(bucket.watched, None, (("group", bucket.group),))
    tagging = (("push", 0x8100), ("vlan_vid", VLAN_PRESENT | bucket.tag)) if bucket.tag else ()
    return wire.Bucket(bucket.watched, bucket.port, tagging)


def edits(
    scenario: Scenario, start: Mapping[str, Path], end: Mapping[str, Path]
) -> dict[tuple[str, str], Edit]:
    """Every rule change between two sets of paths, by switch and flow."""
    found: dict[tuple[str, str], Edit] = {}
    for name, path in end.items():
        flow = scenario.flows[name]
        old, new = (
            actions_of(flow.on(p), scenario.network) if p else {} for p in (start.get(name), path)
        )
        for switch in old | new:
            if old.get(switch) != new.get(switch):
                parts = fragments_with(rule_of(flow, switch), new.get(switch))
                for number, (rule, action) in enumerate(parts.items()):
                    label = f"{name}, part {number}" if number else name
                    found[switch, label] = switch, rule, entry_for(action)
    return found


def edits_for(scenario: Scenario, update: Update) -> list[Edit]:
    """Raises ScenarioError if no switch could be sent this update."""
    network, flow, (switch, _, action, hop) = (
        scenario.network,
        scenario.flows.get(update.flow),
        update,
    )
    if not (flow and switch in network.switches and (hop is None or (switch, hop) in network.link)):
        problem = f"{quote(str(update))} names an unknown flow, switch or link. Correct it"
        raise ScenarioError(problem)
    body = None if action == "remove" else action_of(flow, switch, hop, network)
    parts = fragments_with(rule_of(flow, switch), body)
    return [(switch, rule, entry_for(own)) for rule, own in parts.items()]


def all_at_once(scenario: Scenario) -> Rounds:
    """Every update of the reroute, in one round."""
    network, flows = scenario.network, scenario.flows
    moves = (
        in_order(n, flows[n].path, (), p, network=network) for n, p in scenario.reroute.items()
    )
    return [[update for rounds in moves for updates in rounds for update in updates]]


class Rehearsal:
    """A copy of the simulated switches' tables, on which updates can land in any order."""

    def __init__(self, scenario: Scenario, rounds: Rounds) -> None:
        self._plane = DataPlane(scenario.network, scenario.flows.values())
        self._rounds = rounds
        self._edits = {u: edits_for(scenario, u) for updates in rounds for u in updates}
        for edit in edits(scenario, {}, {n: f.path for n, f in scenario.flows.items()}).values():
            self._plane.set(*edit)

    def run(self, rng: Random) -> list[tuple[Update, list[str]]]:
        """Each update as it lands, with what breaks then. A round's order is random."""
        plane, story, undo = self._plane, [], list[Edit]()
        for update in (u for updates in self._rounds for u in rng.sample(updates, len(updates))):
            plane.violations.clear()
            for switch, key, entry in self._edits[update]:
                undo.append((switch, key, plane.tables[switch].entries.get(key)))
                plane.set(switch, key, entry)
            story.append((update, list(plane.violations)))
        for edit in reversed(undo):
            plane.set(*edit)
        return story

    def damage(self, orders: int) -> tuple[int, list[str]]:
        """How many of these seeded orders break something, and what."""
        rng, broken, faults = Random(0), 0, dict[str, None]()
        for _ in range(orders):
            found = [fault for _, own in self.run(rng) for fault in own]
            broken += bool(found)
            faults.update(dict.fromkeys(found))
        return broken, list(faults)
