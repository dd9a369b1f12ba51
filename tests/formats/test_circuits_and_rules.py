"""Circuits, parallel links and path rules in files."""

from copy import deepcopy

import pytest

import hitless
from hitless.formats.circuit import circuit_to_dict
from hitless.formats.flow import flow_to_dict

BASE = {
    "links": [
        {"ends": ["s", "u"], "capacity": 10, "delay": "1ms"},
        {"name": "uv1", "ends": ["u", "v"], "capacity": 10, "delay": "1ms"},
        {"name": "uv2", "ends": ["v", "u"], "capacity": [5, 7], "delay": "0.1ms"},
        {"ends": ["v", "t"], "capacity": 10, "delay": "0.2ms"},
        {"ends": ["s", "t"], "capacity": 10, "delay": "9ms"},
    ],
    "hosts": {"h1": {"switch": "s"}, "h2": {"switch": "t"}},
}
LONG, SECOND = ["s", "u", "v", "t"], ["s", "u", "uv2", "v", "t"]


def ends(near=100, far=200, port=1):
    return [{"switch": "s", "port": port, "vlan": near}, {"switch": "t", "port": port, "vlan": far}]


def load(**more):
    return hitless.load_scenario(deepcopy(BASE) | more)


def flow(path=LONG, **more):
    return {"flows": {"f": {"demand": 1, "path": path, **more}}}


def circuits(**given):
    return {"circuits": {name: {"demand": 1, "ends": own} for name, own in given.items()}}


def link(**more):
    return {"links": [*BASE["links"], {"ends": ["s", "u"], "capacity": 1, **more}]}


def test_a_path_names_a_link_only_if_that_is_not_the_first():
    assert load(**flow(["s", "u", "uv1", "v", "t"])).flows["f"].path == tuple(LONG)
    scenario = load(**flow(SECOND))
    assert scenario.flows["f"].path == tuple(SECOND)
    assert scenario.network.capacity["u", "uv2"] == 7_000_000
    assert len({scenario.network.port["u", hop] for hop in ("s", "v", "uv2")}) == 3


def test_a_second_cable_with_ports_gets_a_name():
    assert [*load(**link(ports=[7, 7])).network.parallel] == ["uv2", "s-u-2"]


def test_a_circuit_keeps_its_ports_from_being_assigned_and_gets_a_path_and_tags():
    scenario = load(
        **circuits(acme=ends(), lab=["h1", "h2"]), **flow(["u", "v"], match={"vlan_vid": 4093})
    )
    assert 1 not in scenario.network.arc_from["s"] and scenario.network.hosts["h1"].port != 1
    legs = [own for own in scenario.flows.values() if own.leg]
    assert [own.leg.tag for own in legs] == [4094, 4092, 4091, 4090]
    assert [own.path for own in legs[:2]] == [("s", "t"), ("t", "s")]


def test_a_circuits_reroute_moves_both_directions_and_its_waypoints_reverse():
    given = {"acme": {"ends": ends(), "demand": 1, "path": LONG, "via": ["u", "v"]}}
    scenario = load(circuits=given, reroute={"acme": SECOND})
    assert scenario.reroute == {"acme": tuple(SECOND), "acme:back": tuple(SECOND[::-1])}
    assert [[str(u) for u in step] for step in hitless.plan(scenario).rounds] == [
        ["change acme at u → uv2", "change acme (reverse) at v → uv2"]
    ]


def test_what_is_printed_reads_back_the_same():
    rules = {"via": ["u", ["v", "t"]], "avoid": ["uv1", ["s", "t"]], "max_delay": "1.3ms"}
    given = flow(SECOND, **rules, pinned="yes")
    given["circuits"] = {"c": {"ends": ["h1", ends()[1]], "demand": 1, **rules}}
    first = load(**given).flows
    again = load(flows={"f": flow_to_dict(first["f"])}, circuits={"c": circuit_to_dict(first["c"])})
    assert again.flows == first and first["c"].path == tuple(SECOND)


@pytest.mark.parametrize(
    ("more", "place", "words"),
    [
        (link(), "links[5].ends", "give it a name"),
        (link(name="uv1"), "links[5].name", "name of a link already"),
        (link(name="t"), "links[5].name", "name of a switch already"),
        (flow(["s", "uv2", "t"]), "flows.f.path[1]", "between its ends"),
        (flow(["s", "u", "uv2"]), "flows.f.path[2]", "between its ends"),
        (flow(["s", "u", "uv3", "v"]), "flows.f.path[2]", "Did you mean 'uv"),
        (flow(via=["v", "u"]), "flows.f.path", "does not pass u after v"),
        (flow(via=["x"]), "flows.f.via[0]", "unknown switch 'x'"),
        (flow(via=[[]]), "flows.f.via[0]", "at least one switch"),
        (flow(via="u", avoid="u"), "flows.f.via[0]", "in 'avoid' too"),
        (flow(avoid=["s"]), "flows.f.avoid[0]", "an end of the path"),
        (flow(avoid=[["s", "v"]]), "flows.f.avoid[0]", "unknown link from 's' to 'v'"),
        (flow(SECOND, avoid=[["u", "v"]]), "flows.f.path", "uses the link u – v"),
        (flow(avoid=["uv1"]), "flows.f.path", "uses 'uv1'"),
        (flow(max_delay="2ms"), "flows.f.path", "delay of 2.2 ms"),
        (flow(max_delay=20), "flows.f.max_delay", "ambiguous"),
        (flow(pinned="maybe"), "flows.f.pinned", "true or false"),
        (flow(via=["u"]) | {"reroute": {"f": ["s", "t"]}}, "reroute.f", "does not pass u"),
        (circuits(a=["h1"]), "circuits.a.ends", "not a pair"),
        (circuits(a=["h1", "t"]), "circuits.a.ends[1]", "is a switch"),
        (circuits(a=["h1", "h1"]), "circuits.a.ends", "both ends are"),
        (circuits(a=["h1", {"switch": "t"}]), "circuits.a.ends[1]", "'port' is missing"),
        (circuits(a=ends(4095)), "circuits.a.ends[0].vlan", "from 1 to 4094"),
        (circuits(a=ends(), b=ends(far=5)), "circuits.b", "an end of the circuit 'a' already"),
        (circuits(a=ends(), b=ends(None, None)), "circuits.b", "an end of the circuit 'a'"),
        (circuits(a=ends(port=7)) | link(ports=[7, 7]), "circuits.a.ends[0].port", "the link"),
        (circuits(f=ends()) | flow(), "circuits.f", "is taken"),
        (circuits(a=["h1", "h2"]) | flow(to="h2"), "flows.f", "belongs to the circuit 'a'"),
        (
            circuits(a=ends(), b=ends(1, 2)) | {"transport_vlans": [10, 12]},
            "circuits",
            "no transport tag is left for 'b'",
        ),
        ({"transport_vlans": [12, 10]}, "transport_vlans", "not a range"),
        (
            {"circuits": {"a": {"ends": ends(), "demand": 11}}},
            "circuits.a",
            "11 Mbit/s free both ways",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_cure(more, place, words):
    with pytest.raises(hitless.ScenarioError) as caught:
        load(**more)
    assert str(caught.value).startswith(place) and words in str(caught.value)
