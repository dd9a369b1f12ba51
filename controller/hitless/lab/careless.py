"""Rerouting without Hitless's schedule, to compare with. The controller cannot do this."""

from collections.abc import Mapping
from random import Random

from hitless.lab import wire
from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Entry, Key, group_key, meter_key
from hitless.model.match import FLOW_PRIORITY, VLAN_PRESENT, Match
from hitless.model.network import Path
from hitless.model.scenario import Scenario
from hitless.rollout.rules import entries
from hitless.rollout.rules.flows import actions_of, rule_of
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


def try_all_at_once(scenario: Scenario, orders: int) -> tuple[int, list[str]]:
    """Land every update in seeded random orders. How many orders broke something, and what."""
    paths = {name: flow.path for name, flow in scenario.flows.items()}
    plane, rng = DataPlane(scenario.network, scenario.flows.values()), Random(0)

    def land(changes: list[Edit]) -> None:
        for change in changes:
            plane.set(*change)

    there = list(edits(scenario, paths, scenario.reroute).values())
    back = list(
        edits(scenario, scenario.reroute, {name: paths[name] for name in scenario.reroute}).values()
    )
    land(list(edits(scenario, {}, paths).values()))
    broken, faults = 0, dict[str, None]()
    for _ in range(orders):
        plane.violations.clear()
        land(rng.sample(there, len(there)))
        broken += bool(plane.violations)
        faults.update(dict.fromkeys(plane.violations))
        land(back)
    return broken, list(faults)
