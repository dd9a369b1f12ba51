"""Where a small control frame gets through, and the flows' own packets would not."""

import pytest

import hitless
from hitless.model.packets import frame_for
from hitless.openflow.probe_frames import frame_of, read_probe
from hitless.rollout.observed.probing.markers import Marker, markers_for
from tests.support.rig import NEW, OLD, eventually, fan, network, via

# Queues


def with_fast_lanes(world):
    world.plane.has_fast_lane.update(world.plane.network.link)


def test_nothing_is_lost_where_plain_probes_overtake_the_flows(virtual):
    r = virtual(queue=0.15, prepare=with_fast_lanes)
    for paths in (NEW, OLD) * 5:
        record = r.api.reroute(paths)
        assert record["state"] == "done"
        assert not any(timing["timer"] or timing["unflushed"] for timing in record["rounds"])


def test_markers_cross_real_connections_too(rig):
    r = rig(queue=0.1, prepare=with_fast_lanes)
    assert [r.api.reroute(paths)["state"] for paths in (NEW, OLD)] == ["done"] * 2


def test_a_queue_delay_covers_queues_that_no_marker_shares(virtual, monkeypatch):
    monkeypatch.setattr("hitless.rollout.execute.after_round.markers_for", lambda *_: [])
    r = virtual(network("sabt", "sct", f="sabt"), "--queue-delay=300ms", queue=0.15)
    with_fast_lanes(r.network)
    for path in ("sct", "sabt") * 5:
        record = r.api.reroute({"f": [*path]})
    assert 0.6 <= max(timing["emptying"] for timing in record["rounds"]) < 0.7


def test_a_switch_without_the_rules_for_markers_gets_none_and_a_timer_stands_in(virtual):
    def refuse(world):
        world.switches["a"].refuses_probe_rules = True

    r = virtual(fan({"p": ("a", 1)}), prepare=refuse)
    assert any(timing["timer"] for timing in r.api.reroute(via(p="b"))["rounds"])


@pytest.mark.parametrize(
    "match",
    [
        {"udp_dst": 5001},
        {"ip_dscp": 46, "tcp_src": 80},
        {"vlan_vid": 7, "vlan_pcp": 5},
        {"ipv6_dst": "2001:db8::2", "sctp_dst": 9},
        {"mpls_label": 99, "mpls_tc": 3},
        {"eth_src": "02:00:00:00:00:07", "eth_dst": "02:00:00:00:00:08"},
    ],
)
def test_each_field_of_a_match_is_in_some_marker_and_every_marker_is_recognised(match):
    data = network("st") | {"flows": {"f": {"demand": 1, "path": [*"st"], "match": match}}}
    scenario = hitless.load_scenario(data)
    flow = scenario.flows["f"]
    markers = markers_for([flow], lambda _: False, scenario.network)
    assert {(name, value) for name, value, _ in flow.match} <= set().union(*markers)
    for headers in markers:
        frame = frame_of(Marker("s", 1, 77, headers))
        assert read_probe(frame) == (77, None) and not read_probe(frame[:-1] + b"?" + frame[-1:])
        assert frame[12:-20] == frame_for(flow, scenario.network, len(frame))[12:-20]


def test_idle_flows_get_markers_only_if_they_are_large_or_in_a_class_of_their_own():
    data = fan({f"f{number}": ("a", number / 100) for number in range(100)})
    data["flows"]["voice"] = {"demand": 0, "path": [*"sat"], "match": {"ip_dscp": 46, "udp_dst": 1}}
    scenario = hitless.load_scenario(data)
    markers = markers_for(scenario.flows.values(), lambda name: name != "f3", scenario.network)
    ports = {flow.match[-1][1]: name for name, flow in scenario.flows.items()}
    marked = {ports[dict(headers)["udp_dst"]] for headers in markers}
    assert marked == {"voice", "f3", *(f"f{number}" for number in range(92, 100))}


# MTUs


def set_mtu(world, mtu, *links):
    for a, b in links:
        world.plane.mtu |= {(a, b): mtu, (b, a): mtu}


def narrow(mtu, *links):
    return lambda world: set_mtu(world, mtu, *links)


def answer_to(r, path, body):
    status, answer = r.api.send("POST", f"/v1/{path}?wait=true", body)
    return answer["detail"] if status == 409 else answer["reason"] or answer["state"]


@pytest.mark.parametrize("start", ["virtual", "rig"])
def test_each_links_mtu_is_measured(request, start):
    sizes = {"sa": 576, "at": 1450, "sb": 1501, "bt": 9000, "sc": 9216, "ct": 1500}

    def prepare(world):
        for link, size in sizes.items():
            set_mtu(world, size, link)

    r = request.getfixturevalue(start)(network("sat", "sbt", "sct"), prepare=prepare)
    eventually(lambda: {link: r.link(*link)["mtu"] for link in sizes} == sizes)
    eventually(lambda: 'link_mtu_bytes{from="s",to="a"} 576.0' in r.api.get("/metrics"))


def test_no_reroute_lowers_what_a_flow_passes_unless_its_mtu_allows_it(virtual):
    r = virtual(prepare=narrow(800, "vw"))
    expected = "the link v – w has an MTU of 800, and its present path passes 1500"
    assert expected in answer_to(r, "reroutes", {"paths": NEW})
    assert expected in r.api.send("POST", "/v1/plans", {"paths": NEW})[1]["detail"]
    r.api.call("PUT", "/v1/flows/blue", {"mtu": 801})
    assert "its 'mtu' is 801" in answer_to(r, "reroutes", {"paths": NEW})
    r.assert_on(OLD)
    assert r.api.call("PUT", "/v1/flows/blue", {"mtu": 800})["mtu"] == 800
    assert answer_to(r, "reroutes", {"paths": NEW}) == "done"


def test_an_mtu_that_its_own_path_does_not_pass_is_refused_or_reported(virtual):
    r = virtual(network("sat", p="sat"))
    status, answer = r.api.send("PUT", "/v1/flows/p", {"mtu": 9000})
    assert status == 409 and "the link a – s has an MTU of 1500" in answer["detail"]
    assert r.api.call("PUT", "/v1/flows/p", {"mtu": 1500})["reason"] is None
    set_mtu(r.network, 1400, "at")
    assert "a – t has an MTU of 1400" in eventually(lambda: r.flow("p")["reason"])


def test_a_link_that_has_only_just_become_narrow_is_found_before_any_rule_is_sent(virtual):
    r = virtual()
    set_mtu(r.network, 800, "vw")
    changes = r.plane.changes
    assert "v – w has an MTU of 800" in answer_to(r, "reroutes", {"paths": NEW})
    assert r.plane.changes == changes
    set_mtu(r.network, 1500, "vw")
    eventually(lambda: r.link("v", "w")["mtu"] == 1500, 5)
    assert answer_to(r, "reroutes", {"paths": NEW}) == "done"


@pytest.mark.parametrize("is_sudden", [False, True])
def test_a_network_whose_links_are_all_narrow_works_as_any_other(virtual, is_sudden):
    lower = narrow(1200, "sa", "at", "sb", "bt")
    r = virtual(network("sat", "sbt", p="sat"), prepare=None if is_sudden else lower)
    lower(r.network)
    record = r.api.reroute(via(p="b"))
    assert record["state"] == "done" and "warnings" not in record["plan"]


def test_drains_and_rebalances_go_round_a_narrow_link_or_name_it(virtual):
    data = network("sat", "sbt", "scdt", p="sat", q="sat")
    data["flows"]["p"]["demand"] = data["flows"]["q"]["demand"] = 45
    r = virtual(data, prepare=narrow(1400, "bt"))
    assert answer_to(r, "rebalances", {}) == "done"
    assert sorted(r.paths().values()) == [[*"sat"], [*"scdt"]]
    assert answer_to(r, "drains", {"switches": ["a"]}) == "done"
    assert list(r.paths().values()) == [[*"scdt"]] * 2
    assert "the link b – t has too small an MTU" in answer_to(r, "drains", {"switches": ["c"]})


def test_a_new_flow_with_an_mtu_gets_a_path_that_passes_it(virtual):
    r = virtual(network("sat", "sbct"), prepare=narrow(9000, "sb", "bc", "ct"))
    ends = [{"switch": switch, "port": 9} for switch in "st"]
    body = {"ends": ends, "demand": 1, "mtu": 9001}
    assert "too small an MTU" in r.api.send("PUT", "/v1/circuits/c", body)[1]["detail"]
    assert r.api.call("PUT", "/v1/circuits/c", body | {"mtu": 9000})["path"] == [*"sbct"]


def test_a_heal_prefers_a_wide_path_and_takes_a_narrow_one_over_none(virtual):
    r = virtual(network("sat", "sbt", "scdt", p="sat"), "--heal", prepare=narrow(1400, "bt"))
    r.cut("s", "a")
    r.comes_to({"p": [*"scdt"]})
    r.cut("c", "d")
    r.comes_to(via(p="b"))
    (warning,) = r.api.get("/v1/reroutes?limit=1")[0]["plan"]["warnings"]
    assert "p loses its largest packets" in warning and "b – t has an MTU of 1400" in warning
    r.logged(warning)


def test_a_bypass_keeps_off_narrow_links_and_counts_its_own_tag(virtual):
    data = network("st", "sat", "sbct", p="st")
    ends = [{"switch": switch, "port": 9} for switch in "st"]
    data["circuits"] = {"c": {"ends": ends, "demand": 1, "path": [*"st"], "mtu": 1500}}
    r = virtual(data, "--protect", prepare=narrow(1400, "at"))

    def bypasses():
        return r.api.get("/v1/failures?link=0")["links"][0]["bypasses"]

    eventually(lambda: bypasses() == [{"path": [*"sbct"], "flows": ["p"]}])
    assert "has room and the MTU" in r.flow("c")["protection_reason"]
    assert r.api.call("PUT", "/v1/circuits/c", {"mtu": 1496})["protection"] == "full"
