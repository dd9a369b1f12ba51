"""The flows and circuits for a file from which an empty controller builds the same network."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from hitless.model.apart import clash, partners_among
from hitless.model.flow import Flow, load_of
from hitless.model.network import Network
from hitless.rollout.intent.services import Service


def as_exported(
    services: Sequence[Service], present: Mapping[str, Flow], network: Network
) -> list[Flow]:
    """Each is on its home, unless a file could not have it there.

    While one was away, another may have been given its room. It is then left where it is. If a
    heal has put it there against `apart_from`, it is left without a path.
    """
    flows = {own.name: own.flow for own in services if own.name in present}
    for name, flow in flows.items():
        if gone := set(flow.terms.apart_from) - flows.keys():
            partners = tuple(own for own in flow.terms.apart_from if own not in gone)
            flows[name] = replace(flow, terms=replace(flow.terms, apart_from=partners))
    away = {name for name, flow in flows.items() if flow.path != present[name].path}
    while displaced := _misfits(flows, network) & away:
        # Those with the least claim go first, unless there are too many to try one by one.
        ranked = sorted(displaced, key=lambda name: (flows[name].terms.priority, name))
        for name in ranked[: 1 + len(ranked) // 10]:
            flows[name] = flows[name].on(present[name].path)
            away.remove(name)
    for name in _sharing(flows, network):
        flows[name] = flows[name].on(())
    return list(flows.values())


def _misfits(flows: Mapping[str, Flow], network: Network) -> set[str]:
    directions = [own for flow in flows.values() for own in Service(flow).flows]
    load = load_of(directions)
    unfit = {arc for arc in load if load[arc] > network.capacity.get(arc, -1)}
    found = {own.service for own in directions if not unfit.isdisjoint(pairwise(own.path))}
    if found:
        return found
    broken = (n for n, flow in flows.items() if flow.path_rules.broken_by(flow.path, network))
    return _sharing(flows, network).union(broken)


def _sharing(flows: Mapping[str, Flow], network: Network) -> set[str]:
    partners = partners_among(flows)
    return {name for name in partners if clash(flows[name].path, partners[name], network)}
