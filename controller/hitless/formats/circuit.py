"""Circuits, between a file's form and the model: their ends, their tags, and what they exclude."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from hitless.formats.path import build_path_rules, check_kept, check_path, path_rules_to_dict
from hitless.formats.schema import CircuitSpec, EndSpec, unknown, within
from hitless.formats.terms import build_terms, terms_to_dict
from hitless.model.circuit import UNTAGGED, End, Leg
from hitless.model.errors import ScenarioError, quote
from hitless.model.flow import Flow
from hitless.model.match import CIRCUIT_PRIORITY, FULL, VLAN_PRESENT
from hitless.model.network import Network
from hitless.model.units import megabits

Pair = tuple[Flow, Flow]


def build_circuit(name: str, spec: CircuitSpec, network: Network) -> Pair:
    """Its two directions, with no tags yet. Their paths are empty when the spec gives none."""
    ends = []
    for index, given in enumerate(spec.ends):
        with within("ends", index):
            ends.append(_end(given, network))
    a, b = ends
    _check_pair(a, b)
    if a.meets(b):
        raise ScenarioError(f"both ends are {a}. Change a port or a VLAN", ("ends",))
    rules = build_path_rules(spec, (a.switch, b.switch), network)
    with within("path"):
        path = check_path(spec.path or (), network)
        if path and (path[0], path[-1]) != (a.switch, b.switch):
            raise ScenarioError(
                f"the path runs from {quote(path[0])} to {quote(path[-1])}. Make it run from "
                f"{quote(a.switch)} to {quote(b.switch)}, as 'ends' does"
            )
        check_kept(rules, path, network)
    leg = Leg(name, False, a, b, 0)
    there = Flow(name, spec.demand, path, a.host, b.host, (), False, CIRCUIT_PRIORITY, rules, leg)
    there = replace(there, terms=build_terms(spec))
    return there, there.other_way()


def _check_pair(a: End, b: End) -> None:
    """Frames keep the tags of a range or a whole port, so the far end must own those tags too."""
    if (a.last_vlan or b.last_vlan) and a.vlans != b.vlans:
        problem = f"the ends are {a} and {b}. A range keeps its tags, so give both ends the same"
        raise ScenarioError(problem, ("ends",))
    if {a.vlan, b.vlan} == {None, UNTAGGED}:
        problem = "a whole port's tagged frames cannot leave by an untagged end. Make both untagged"
        raise ScenarioError(problem, ("ends",))


def _end(spec: EndSpec, network: Network) -> End:
    vlan, last_vlan = spec.vlan or (None, 0)
    if spec.host is not None:
        if spec.switch is not None or spec.port is not None:
            raise ScenarioError("a host has its switch and port already. Give one or the other")
        if spec.host in network.switches and spec.host not in network.hosts:
            cure = f"Give a host, or a port as in {{switch: {spec.host}, port: 1}}"
            raise ScenarioError(f"{quote(spec.host)} is a switch. {cure}")
        if not (host := network.hosts.get(spec.host)):
            named = (host.name for host in network.hosts.values() if not host.implied)
            raise ScenarioError(unknown("host", spec.host, named))
        return End(host.switch, host.port, vlan, host.name, last_vlan)
    if spec.switch is None or spec.port is None:
        raise ScenarioError(f"{'port' if spec.switch else 'switch'!r} is missing. Add it")
    if spec.switch not in network.switches:
        raise ScenarioError(unknown("switch", spec.switch, network.switches), ("switch",))
    if arc := network.arc_from[spec.switch].get(spec.port):
        raise ScenarioError(
            f"port {spec.port} of {quote(spec.switch)} belongs to the link {network.link[arc]}. "
            "Use a port that faces a customer",
            ("port",),
        )
    return End(network.switches[spec.switch].name, spec.port, vlan, last_vlan=last_vlan)


def check_ends(flow: Flow, network: Network, cure: str) -> None:
    """Whether a flow or circuit that was read against another network still has its ends."""
    for index, name in enumerate((flow.source, flow.target)):
        host, end = network.hosts.get(name), flow.terminals(network)[index] if flow.leg else None
        if name and not host:
            raise ScenarioError(f"no host {quote(name)} is in the file. {cure}")
        if host and flow.path and host.switch != flow.path[-index]:
            raise ScenarioError(f"no host {quote(name)} on {quote(flow.path[-index])}. {cure}")
        if host and end and (host.switch, host.port) != end[:2]:
            raise ScenarioError(f"the host {quote(name)} has left {end}. {cure}")
        if end and not host:
            _end(EndSpec.model_construct(switch=end.switch, port=end.port), network)


def circuit_to_dict(flow: Flow) -> dict[str, Any]:
    """As a file has it, from its first direction."""
    assert flow.leg
    ends = [_end_to_dict(end) for end in (flow.leg.ingress, flow.leg.egress)]
    said = {"ends": ends, "demand": megabits(flow.demand), "path": list(flow.path)}
    return said | path_rules_to_dict(flow.path_rules) | terms_to_dict(flow.terms)


def _end_to_dict(end: End) -> str | dict[str, Any]:
    place = {"host": end.host} if end.host else {"switch": end.switch, "port": end.port}
    return end.host or place if end.vlan is None else place | {"vlan": end.vlan_text}


def free_tags(flows: Collection[Flow], network: Network, held: Container[int]) -> Iterator[int]:
    """The transport VLANs that are not `held`, and that no flow has or asks for. Highest first."""
    taken = {flow.leg.tag for flow in flows if flow.leg}
    tests = {test for flow in flows if (test := _vlan_test(flow))}
    low, high = network.transport_vlans
    untaken = (tag for tag in range(high, low - 1, -1) if tag not in taken and tag not in held)
    return (tag for tag in untaken if not _tested(tag, tests))


def tagged(
    legs: Iterable[Flow],
    others: Collection[Flow],
    network: Network,
    gone: Collection[Flow] = (),
    of_bypasses: Container[int] = (),
) -> Iterator[Flow]:
    """Each with a transport tag: the one that it has among `others`, or the highest free one.

    The flows that are `gone` may have left rules behind, so their VLANs are not free either.
    """
    own = {flow.name: flow.leg.tag for flow in others if flow.leg}
    held_back = {flow.leg.tag for flow in gone if flow.leg}
    low, high = network.transport_vlans
    free = free_tags([*others, *gone], network, of_bypasses)
    for flow in legs:
        assert flow.leg
        if not (tag := own.get(flow.name) or next(free, 0)):
            waiting = f". Deleted circuits hold {len(held_back)} until their switches return"
            raise ScenarioError(
                f"no transport tag is left for {quote(flow.leg.circuit)}: a circuit takes two, and "
                f"other circuits, flows and bypasses use the VLANs {low} to {high}. Delete a "
                f"circuit, or widen 'transport_vlans' if you have set it"
                + (waiting if held_back else "")
            )
        match = (("vlan_vid", VLAN_PRESENT | tag, FULL["vlan_vid"]),)
        yield replace(flow, match=match, leg=flow.leg._replace(tag=tag))


def matches_tag(flow: Flow, tag: int) -> bool:
    """Whether an ordinary flow asks for this VLAN in particular."""
    test = _vlan_test(flow)
    return test is not None and _tested(tag, [test])


def _vlan_test(flow: Flow) -> tuple[int, int] | None:
    """The value and mask by which an ordinary flow asks for certain VLANs."""
    for field, value, mask in () if flow.leg else flow.match:
        if field == "vlan_vid" and mask & ~VLAN_PRESENT:
            return value, mask
    return None


def _tested(tag: int, tests: Iterable[tuple[int, int]]) -> bool:
    return any((VLAN_PRESENT | tag) & mask == value for value, mask in tests)


def check_apart(flows: Mapping[str, Flow], network: Network) -> None:
    """Refuse two circuits that claim the same frames, and a flow that a circuit would cut off.

    The error's place is the later circuit's name, or the flow's.
    """
    ports: dict[tuple[str, int], dict[int, Leg]] = {}
    tags: dict[int, Leg] = {}
    for leg in filter(None, (flow.leg for flow in flows.values())):
        end, tags[leg.tag] = leg.ingress, leg
        here = ports.setdefault(end[:2], {})
        if here and (shared := here.keys() & end.vlans):
            other = here[min(shared)]
            raise ScenarioError(
                f"{other.ingress} is an end of the circuit {quote(other.circuit)} already, and "
                f"{quote(leg.circuit)} asks for it. Give each its own port or VLAN",
                (leg.circuit,),
            )
        here.update(dict.fromkeys(end.vlans, leg))
    if not tags:
        return
    for flow in flows.values():
        if not flow.leg:
            _check_flow(flow, ports, tags, network)


def _check_flow(
    flow: Flow,
    ports: Mapping[tuple[str, int], Mapping[int, Leg]],
    tags: Mapping[int, Leg],
    network: Network,
) -> None:
    test = _vlan_test(flow)
    vlan = test[0] & ~VLAN_PRESENT if test and test[1] == FULL["vlan_vid"] else None
    for name in (flow.source, flow.target) if flow.by_hosts else (flow.target,):
        host = network.hosts[name]
        here = ports.get((host.switch, host.port), {})
        if leg := here.get(vlan or UNTAGGED):
            raise ScenarioError(
                f"the flow {quote(flow.name)} uses the host {quote(name)} on {leg.ingress}, "
                f"which belongs to the circuit {quote(leg.circuit)}. Use another port, or give "
                "the circuit a VLAN of its own",
                (flow.name,),
            )
    for tag in tags if test and vlan is None else tags.keys() & {vlan}:
        if test and _tested(tag, [test]):
            raise ScenarioError(
                f"the flow {quote(flow.name)} matches VLAN {tag}, the transport tag of the "
                f"circuit {quote(tags[tag].circuit)}. Use another VLAN, or set 'transport_vlans' "
                "and add that circuit again",
                (flow.name,),
            )
