"""Paths, path constraints and the names of links, between a file's form and the model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hitless.formats.schema import RoutedSpec, unknown, within
from hitless.formats.values import duration_text
from hitless.model.circuit import services_of
from hitless.model.errors import ScenarioError, listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Network, Path
from hitless.model.path_rules import NO_RULES, PathRules


def check_path(hops: Sequence[str], network: Network) -> Path:
    """The path in the model's form, which names a link only if it is a parallel one."""
    path: list[str] = []
    seen = set()
    for index, hop in enumerate(hops):
        if hop not in network.switches:
            link = _link_at(hops, index, network)
            if link.parallel:
                path.append(link.name)
        elif hop in seen:
            raise ScenarioError(f"the path visits {quote(hop)} twice. Remove the loop", (index,))
        else:
            seen.add(hop)
            path.append(network.switches[hop].name)  # Lookups then end at an identity check.
    for index in range(1, len(hops)):
        arc = hops[index - 1], hops[index]
        if arc not in network.capacity and seen.issuperset(arc):
            raise ScenarioError(_no_link(arc, network), (index,))
    return tuple(path)


def _link_at(hops: Sequence[str], index: int, network: Network) -> Link:
    hop = hops[index]
    for link in network.links_called(hop):
        if 0 < index < len(hops) - 1 and {hops[index - 1], hops[index + 1]} == set(link.ends):
            return link
        a, b = link.ends
        problem = f"{quote(hop)} is a link. Put it between its ends, as in [{a}, {hop}, {b}]"
        raise ScenarioError(problem, (index,))
    if hop in network.hosts:
        problem = f"{quote(hop)} is a host. List switches only; 'from' and 'to' name hosts"
        raise ScenarioError(problem, (index,))
    raise ScenarioError(unknown("switch", hop, _names(network)), (index,))


def _names(network: Network) -> list[str]:
    return [*network.switches, *(link.name for link in network.links if link.name)]


def _no_link(arc: Arc, network: Network) -> str:
    near = (network.back[other][0] for other in network.arc_from[arc[0]].values())
    return (
        f"unknown link from {quote(arc[0])} to {quote(arc[1])}. Add it to links, or go "
        f"another way: {arc[0]} is linked to {listing(dict.fromkeys(near)) or 'no switch'}"
    )


def check_new_paths(
    paths: Mapping[str, Sequence[str]], flows: Mapping[str, Flow], network: Network
) -> dict[str, Path]:
    """The paths in the model's form. A circuit's path gives both of its directions theirs."""
    found: dict[str, Path] = {}
    for name, hops in paths.items():
        with within(name):
            if name not in flows:
                raise ScenarioError(unknown("flow", name, services_of(flows)))
            flow, path = flows[name], check_path(hops, network)
            if (path[0], path[-1]) != flow.ends:
                raise ScenarioError(
                    f"the new path runs from {quote(path[0])} to {quote(path[-1])}. Make it run "
                    f"from {quote(flow.ends[0])} to {quote(flow.ends[1])}, as the flow does"
                )
            check_kept(flow.path_rules, path, network)
            if found.setdefault(name, path) != path:
                raise ScenarioError(
                    f"the two directions of {quote(flow.service)} differ, and a "
                    "circuit takes the same links both ways. Name the circuit only"
                )
        if flow.reverse_name:
            found[flow.reverse_name] = path[::-1]
    return found


def check_kept(rules: PathRules, path: Path, network: Network) -> None:
    if rules and path and (broken := rules.broken_by(path, network)):
        raise ScenarioError(f"the path {broken}. Change the path or the rule")


def build_path_rules(spec: RoutedSpec, ends: Arc, network: Network) -> PathRules:
    if not (spec.via or spec.avoid or spec.pinned or spec.max_delay is not None):
        return NO_RULES
    rules = PathRules(tuple(spec.via), tuple(spec.avoid), spec.max_delay, spec.pinned)
    for index, waypoint in enumerate(rules.via):
        with within("via", index):
            for name in waypoint:
                if name not in network.switches:
                    raise ScenarioError(unknown("switch", name, network.switches))
            if set(waypoint) <= set(rules.avoid):
                raise ScenarioError(f"{quote(waypoint[0])} is in 'avoid' too. Remove it from one")
    for index, item in enumerate(rules.avoid):
        with within("avoid", index):
            if item in ends:
                raise ScenarioError(f"{quote(item)} is an end of the path. Remove it from here")
            if item not in network.switches:
                _links(item, network, "switch or link", _names(network))
    return rules


def path_rules_to_dict(rules: PathRules) -> dict[str, Any]:
    """The keys that are in use, as a file has them."""
    delay = None if rules.max_delay is None else duration_text(rules.max_delay)
    found = {
        "via": [list(names) if len(names) > 1 else names[0] for names in rules.via],
        "avoid": [item if isinstance(item, str) else list(item) for item in rules.avoid],
        "max_delay": delay,
        "pinned": rules.pinned,
    }
    return {key: value for key, value in found.items() if value}


def check_elements(
    links: Sequence[str | Arc], switches: Sequence[str], network: Network
) -> tuple[Arc, ...]:
    """Check what a drain names, and return the label of each link that it means."""
    if not links and not switches:
        raise ScenarioError("there is nothing to drain. Name at least one link or switch")
    found: list[Link] = []
    for index, item in enumerate(links):
        with within("links", index):
            found += _links(item, network, "link", (link.name for link in network.links))
    for index, name in enumerate(switches):
        with within("switches", index):
            if network.links_called(name):
                raise ScenarioError(f"{quote(name)} is a link. Give it among the links")
            check_path((name,), network)
    return tuple(dict.fromkeys(link.label for link in found))


def _links(item: str | Arc, network: Network, what: str, known: Iterable[str]) -> list[Link]:
    if found := network.links_called(item):
        return found
    if not isinstance(item, str):
        check_path(item, network)
    if names := list(filter(None, known)):
        raise ScenarioError(unknown(what, item, names))
    raise ScenarioError(f"unknown link {quote(item)}. No link has a name, so give its two ends")
