"""Rerouting without Hitless's schedule, to compare with. The controller cannot do this."""

from collections.abc import Mapping
from random import Random

from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Entry, Key
from hitless.model.match import VLAN_PRESENT
from hitless.model.network import Path
from hitless.model.scenario import Scenario
from hitless.rollout.rules.entries import Action, Retag
from hitless.rollout.rules.flows import actions_of, rule_of

Edit = tuple[str, Key, Entry | None]
"""A switch, a rule, and what the rule is to do, or None to delete it."""


def entry_for(action: Action | None) -> Entry | None:
    if not isinstance(action, Retag):
        return None if action is None else Entry(action or None)
    last = ("pop", 0) if action.vlan is None else ("vlan_vid", VLAN_PRESENT | action.vlan)
    return Entry(action.port, rewrites=(("push", 0x8100), last) if action.push else (last,))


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
                found[switch, name] = switch, rule_of(flow, switch), entry_for(new.get(switch))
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
