"""What `apart_from` means: no link in common, and no switch but one at which both end."""

from collections.abc import Iterable, Mapping, Sequence

from hitless.model.errors import listing, quote
from hitless.model.flow import Flow
from hitless.model.network import Arc, Link, Network, Path

Partners = Mapping[str, Sequence[Path]]
"""Those that one flow or circuit must stay apart from, each with the paths that it may be on."""


def shared(path: Path, other: Path, network: Network) -> list[Link | str]:
    """The links and switches whose failure would take both, in the first path's order."""
    if not (path and other):
        return []
    links = {network.link[arc] for arc in network.arcs_on(other)}
    switches = _out_of_bounds(other, (path[0], path[-1]), network)
    found: list[Link | str] = [network.link[a] for a in network.arcs_on(path)]
    found = [link for link in found if link in links]
    return list(dict.fromkeys([*found, *filter(switches.__contains__, path)]))


def closed_by(other: Path, ends: Arc, network: Network) -> set[Arc]:
    """The arcs that a path between these ends may not use, to stay apart from the other."""
    return network.arcs_of(network.arcs_on(other), _out_of_bounds(other, ends, network))


def _out_of_bounds(other: Path, ends: Arc, network: Network) -> set[str]:
    return set(network.switches_on(other)) - {*other[:1], *other[-1:]}.intersection(ends)


def clash(path: Path, partners: Partners, network: Network) -> str | None:
    """How a path fails to stay apart, to follow the words 'the path'."""
    for name, others in partners.items():
        for common in filter(None, (shared(path, other, network) for other in others)):
            words = (f"the {'switch' if isinstance(own, str) else 'link'} {own}" for own in common)
            return f"shares {listing(words)} with {quote(name)}, which 'apart_from' rules out"
    return None


def partners_among(flows: Mapping[str, Flow]) -> dict[str, dict[str, Sequence[Path]]]:
    """By the name of each flow or circuit that has any."""
    found: dict[str, dict[str, Sequence[Path]]] = {}
    for flow in (flow for flow in flows.values() if flow.terms.apart_from):
        for name in filter(flows.__contains__, flow.terms.apart_from):
            found.setdefault(flow.service, {})[name] = [flows[name].path]
            found.setdefault(name, {})[flow.service] = [flow.path]
    return found


def group_of(name: str, partners: Mapping[str, Partners], among: Iterable[str]) -> list[str]:
    """This one, its partners among those, their partners, and so on."""
    others, group = set(among) - {name}, [name]
    for member in group:
        group += (found := sorted(others.intersection(partners.get(member, ()))))
        others.difference_update(found)
    return group
