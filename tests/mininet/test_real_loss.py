"""Queues, MTUs, lossy links and meters on Open vSwitch, with packets counted."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest

from hitless.lab.traffic import open_at, receive
from scripts.benchmarks import impairments
from tests.support.real import assert_no_loss, assert_rules, ofctl
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, network, run, scenario_data, via

pytestmark = pytest.mark.mininet


def link(api, *ends):
    return next(link for link in api.get("/v1/links") if set(link["ends"]) == set(ends))


def with_a_crowd(data, path):
    """Two hundred more flows, which send nothing."""
    data["flows"] |= {f"idle{number}": {"demand": 0, "path": path} for number in range(200)}
    return data


def heard_by(raw):
    try:
        while True:
            yield receive(raw)
    except BlockingIOError:
        return


def test_reroutes_lose_nothing_however_flows_are_sorted_and_no_host_sees_a_probe(start):
    data = with_a_crowd(scenario_data(), OLD["red"])
    for name in OLD:
        data["flows"][name]["match"]["ip_dscp"] = 46
    lab, _, api = start(data, burst=55)
    crowd = [{n: paths["red"] for n in data["flows"] if "idle" in n} for paths in (NEW, OLD)]
    with ExitStack() as stack:
        with ThreadPoolExecutor(1) as elsewhere:
            opened = elsewhere.map(lambda host: open_at(*lab.inside(host)), lab.hosts)
            hosts = list(map(stack.enter_context, opened))
        for sorted_by in impairments.FILTERS:
            impairments.give_flows_a_queue(lab, sorted_by)
            with lab.traffic() as losses:
                for turn in range(4):
                    assert api.reroute((NEW, OLD)[turn % 2] | crowd[turn % 2])["state"] == "done"
            assert_no_loss(losses)
        frames = [frame for raw in hosts for frame in heard_by(raw)]
    assert frames and not [frame for frame in frames if b"\x02Hitl" in frame[:12]]
    assert not [f["name"] for f in api.get("/v1/flows") if f["loss"]]


def test_mtus_are_measured_and_blue_is_not_turned_onto_a_narrow_link(start):
    lab, _, api = start(FIVE)
    eventually(lambda: {link["mtu"] for link in api.get("/v1/links")} == {1500})
    impairments.set_mtu(lab, ("v", "w"), 800)
    status, answer = api.send("POST", "/v1/reroutes?wait=true", {"paths": NEW})
    assert status == 409 and "the link v – w has an MTU of 800" in answer["detail"]
    assert_rules(lab, OLD)
    impairments.set_mtu(lab, ("v", "w"), 9000)
    eventually(lambda: link(api, "v", "w")["mtu"] == 9000)
    assert api.reroute(NEW)["state"] == "done"


def test_a_small_loss_and_a_slow_link_are_found_and_a_heal_leaves_them(start):
    data = with_a_crowd(network("sat", "sbt", "sct", "sdet", p="sat", q="sbt", r="sct"), [*"sct"])
    for name in "pqr":
        data["flows"][name]["demand"] = 8
    lab, controller, api = start(data, "--heal")
    impairments.number_packets(lab)
    with lab.traffic() as losses:
        eventually(lambda: api.get("/v1/flows/p")["loss"] == 0)
        impairments.lose_one_in_128(lab, ("a", "t"))
        impairments.slow_down(lab, ("s", "b"), "5mbit")
        trace = run("trace", "q", HITLESS_URL=controller.url).stdout
        eventually(lambda: link(api, "a", "t")["loss"] and link(api, "s", "b")["loss"], 120)
        eventually(lambda: {api.get(f"/v1/flows/{name}")["path"][1] for name in "pq"} == {"c"})
    found = {tuple(sorted(own["ends"])): own for own in api.get("/v1/links") if own["loss"]}
    assert found.keys() == {("a", "t"), ("b", "s")} and "first go missing after s" in trace
    assert found["a", "t"]["loss"] == pytest.approx(1 / 128, rel=0.3)
    assert found["b", "s"]["loss"] == pytest.approx(3 / 8, rel=0.2)
    assert losses["r"].lost == 0 and not any("flow r " in line for line in controller.messages)


def test_a_flow_that_oversends_harms_no_other_once_it_is_policed(start):
    data = with_a_crowd(fan({"red": ("a", 2), "blue": ("a", 7.5)}, capacity=10), [*"sct"])
    lab, controller, api = start(data, "--police", "--protect")
    flows = lab.scenario.flows
    lab.scenario = replace(lab.scenario, flows=flows | {"red": replace(flows["red"], demand=12e6)})
    before = ofctl("dump-meters", lab.bridges["s"])
    with lab.traffic() as losses:
        for middle in "bab":
            assert api.reroute(via(red=middle, blue=middle))["state"] == "done"
        api.wait_until_ready()  # The bypasses follow a reroute.
        controller.stop(kill=True)
        controller.start()
        api.wait_until_ready()
        red = eventually(lambda: (own := api.get("/v1/flows/red"))["measured"] and own)
    assert losses["blue"].lost == 0 and losses["red"].lost > 0.75 * losses["red"].sent
    assert red["measured"] == pytest.approx(2, rel=0.1) and red["policed"] and not red["loss"]
    assert ofctl("dump-meters", lab.bridges["s"]) == before and before.count("meter=") == 202
    assert not [line for line in controller.messages if "repair" in line or "reports" in line]
    api.call("PUT", "/v1/flows/red", {"police": False})
    with lab.traffic() as losses:
        time.sleep(0.5)
    assert losses["blue"].lost > 0


def test_within_its_demand_a_policed_flow_loses_nothing_and_tcp_comes_close(start):
    data = network("sat") | {"hosts": {"h1": {"switch": "s"}, "h2": {"switch": "t"}}}
    tcp = {"demand": 5, "match": {"ip_proto": 6}}
    data["flows"] = {
        "there": {"from": "h1", "to": "h2", "path": [*"sat"], **tcp},
        "back": {"from": "h2", "to": "h1", "path": [*"tas"], **tcp},
        "bursts": {"demand": 1, "path": [*"sat"], "burst": "60 kB"},
    }
    lab, _, _ = start(data, "--police", burst=55)
    assert impairments.tcp_rate(lab, "h1", "h2", 4) == pytest.approx(5e6, rel=0.1)
    lab.scale, flows = 1, lab.scenario.flows
    lab.scenario = replace(lab.scenario, flows={"bursts": flows["bursts"]})
    with lab.traffic() as losses:
        time.sleep(2)
    assert_no_loss(losses)
