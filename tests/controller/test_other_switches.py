"""Switches that are not Open vSwitch as it comes."""

import pytest

from hitless.lab.dataplane import Place
from hitless.lab.flow_table import Entry
from hitless.lab.quirks import Quirks
from hitless.model.match import FLOW_PRIORITY
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, network, run, via
from tests.support.services import leaks

CROWD = {f"f{number}": ("a", 0) for number in range(150)}
"""With these, a table is large enough to be counted and not listed."""


def having(*names, **quirks):
    """For `prepare`: these switches, or all, have these quirks."""

    def prepare(network):
        for name in names or network.switches:
            network.switches[name].quirks = Quirks(**quirks)

    return prepare


def link_states(r):
    return {link["state"] for link in r.api.get("/v1/links")}


@pytest.mark.parametrize("quirk", ["drops_own_probes", "lacks_table_port", "runs_lldp"])
def test_a_neighbours_probe_is_enough(rig, quirk):
    r = rig(FIVE, "--timeout=1s", prepare=having(**{quirk: True}), lag=0.06)
    eventually(lambda: link_states(r) == {"up"})
    for paths in (NEW, OLD):
        record = r.api.reroute(paths)
        assert record["state"] == "done" and not any(t["timer"] for t in record["rounds"])
    r.do(lambda: r.plane.dead.add(("w", "v")))
    status, answer = r.api.send("POST", "/v1/reroutes?wait=true", {"paths": NEW})
    assert answer["state"] in ("failed", "rolled_back")
    assert "v – w has stopped passing probes" in answer["reason" if status == 200 else "detail"]
    assert {switch["confirmation"] for switch in r.api.get("/v1/switches")} == {"probes"}
    r.assert_on(OLD)


def test_the_only_link_between_two_such_switches_is_found_silent(virtual):
    r = virtual(network("st", f="st"), "--timeout=1s", prepare=having(drops_own_probes=True))
    r.do(lambda: r.plane.dead.update({("s", "t"), ("t", "s")}))
    eventually(lambda: (link_states(r), r.flow("f")["state"]) == ({"silent"}, "down"), 10)


def test_such_a_switch_that_stops_returning_probes_is_not_taken_for_its_links(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--timeout=1s", prepare=having(drops_own_probes=True))
    assert r.switch("a")["confirmation"] == "probes"
    r.switches["a"].returns_packets = False
    eventually(lambda: r.switch("a")["confirmation"] == "timer")
    assert link_states(r) == {"up"} and not any("passing" in m for m in r.controller.messages)
    assert r.api.reroute(via(p="b"))["state"] == "done"


def test_a_link_that_nothing_has_tested_says_so(rig):
    def prepare(network):
        network.switches["s"].returns_packets = network.switches["b"].returns_packets = False

    r = rig(fan({"p": ("a", 1)}), "--timeout=1s", prepare=prepare)
    eventually(lambda: r.link("s", "a")["state"] == "up")
    link = r.link("s", "b")
    assert link["state"] == "unknown"
    assert f"unknown, as {link['reason']}" in run("status", "--url", r.controller.url).stdout
    (warning,) = r.api.call("POST", "/v1/plans", {"paths": via(p="b")})["warnings"]
    assert "s – b is taken on trust" in warning


@pytest.mark.parametrize("others", [{}, {f"{n}b": ("b", 0) for n in CROWD}], ids=["few", "many"])
@pytest.mark.parametrize("switch", ["b", "s"])
def test_no_flow_is_turned_onto_a_rule_that_was_only_acknowledged(virtual, switch, others):
    r = virtual(fan({"p": ("a", 1), **others}), "--audit=600s")
    r.switches[switch].quirks = Quirks(ignores=lambda key: key[0] == FLOW_PRIORITY)
    record = r.api.reroute(via(p="b"))
    assert record["state"] == "rolled_back" and "its table does not show it" in record["reason"]
    assert "does not keep a rule" in r.switch(switch)["fault"]
    r.comes_to(via(p="a"))
    r.switches[switch].quirks = Quirks()
    assert (r.api.reroute(via(p="b"))["state"], r.switch(switch)["fault"]) == ("done", None)


def test_a_rule_that_is_dropped_once_is_sent_again(virtual):
    r, losses = virtual(fan({"p": ("a", 1)}), "--audit=600s"), [True]
    r.switches["b"].quirks.ignores = lambda key: key[0] == FLOW_PRIORITY and losses and losses.pop()
    assert (r.api.reroute(via(p="b"))["state"], r.switch("b")["fault"]) == ("done", None)
    r.assert_on(via(p="b"))


def test_a_large_table_is_not_listed_for_a_small_reroute_and_hides_no_foreign_rule(rig):
    r, listed = rig(fan({"p": ("b", 1), **CROWD}), "--audit=600s"), []
    real = r.switches["a"]._listing
    r.switches["a"]._listing = lambda *asked: listed.extend(found := real(*asked)) or found
    assert [r.api.reroute(via(p=middle))["state"] for middle in "ab"] == ["done"] * 2
    assert 0 < len(listed) < len(CROWD)
    r.do(lambda: r.plane.tables["a"].set((40000, r.scenario.flows["p"].match), Entry(None, 7)))
    assert r.api.send("POST", "/v1/reroutes?wait=true", {"paths": via(p="a")})[0] == 409


def test_four_circuits_are_kept_apart_on_a_switch_that_confuses_masks(virtual):
    data = network("sat")
    data["circuits"] = {
        f"c{n}": {"ends": [{"switch": s, "port": 10 + n} for s in "st"], "demand": 1}
        for n in range(4)
    }
    r = virtual(data, "--audit=300ms", prepare=having(confuses_masks=True))
    for _ in range(2):
        assert {circuit["state"] for circuit in r.api.get("/v1/circuits")} == {"installed"}
        assert r.do(lambda: leaks(r.plane, r.scenario.flows.values())) == []
        changes = r.plane.changes
        r.controller.stop()
        r.controller.start()
        r.api.wait_until_ready()
        assert r.plane.changes == changes


@pytest.mark.parametrize("others", [{}, CROWD], ids=["few", "many"])
def test_a_flow_that_would_evict_another_is_refused_and_does_so_only_once(virtual, others):
    r = virtual(fan(others), "--audit=600s", prepare=having("a", confuses_masks=True))

    def put(name, prefix):
        body = {"demand": 1, "path": ["s", "a", "t"], "match": {"ipv4_dst": prefix}}
        return r.api.send("PUT", f"/v1/flows/{name}", body)

    def delivers_the_first():
        packet = {"eth_type": 0x800, "ipv4_dst": 0x0A010001}
        return len(r.do(lambda: r.plane.walk(Place("s", 99, ()), packet))) == 3

    assert put("first", "10.1.0.0/16")[0] == 201
    for _ in range(2):
        status, answer = put("second", "10.2.3.0/24")
        assert status == 409 and "it evicts the rule" in answer["detail"]
        eventually(delivers_the_first)
    assert (
        sum(m.command == 0 and m.match[-1][2] == 0xFFFFFF00 for m in r.switches["a"].received) == 1
    )
    assert "10.1.0.0/16" in r.switch("a")["fault"] and r.flow("first")["state"] == "installed"


def test_a_table_that_keeps_changing_back_is_a_fault_and_its_flow_reads_down(rig):
    r = rig(fan({"p": ("a", 1), "q": ("b", 1)}), "--audit=200ms")
    r.do(lambda: r.plane.unwatch(r.scenario.flows["p"]))
    rule = FLOW_PRIORITY, r.scenario.flows["p"].match
    table, theirs = r.plane.tables["a"], r.plane.tables["a"].entries[rule]._replace(port=77)

    def undo_each_repair():
        if r.flow("p")["state"] == "installed":
            r.do(lambda: table.set(rule, theirs))
        return r.switch("a")["fault"]

    assert "changed again after every repair" in eventually(undo_each_repair, 10)
    assert [r.flow(name)["state"] for name in "pq"] == ["down", "installed"]
    assert r.api.send("GET", "/readyz")[0] == 503
    eventually(lambda: (r.flow("p")["state"], r.switch("a")["fault"]) == ("installed", None))


@pytest.mark.parametrize("report", ["stale", "nothing"])
def test_an_audit_finds_a_port_that_has_returned(rig, report):
    r = rig(fan({"p": ("a", 1)}), "--audit=300ms", prepare=having(on_port_up=report))
    r.cut("s", "a")
    eventually(lambda: r.flow("p")["state"] == "down")
    r.do(lambda: r.network.set_link(("s", "a"), True))
    eventually(lambda: (link_states(r), r.flow("p")["state"]) == ({"up"}, "installed"), 10)


def test_a_listing_that_is_cut_short_is_a_fault_and_is_not_believed(rig):
    data = network("sat", "sbt", **{f"f{number}": "sat" for number in range(802)})
    data["links"] = [link | {"capacity": 1000} for link in data["links"]]
    r = rig(data, "--audit=1s")
    changes = r.plane.changes
    r.switches["a"].quirks = Quirks(never_splits=True)
    eventually(lambda: "ends inside an entry" in (r.switch("a")["fault"] or ""), 10)
    assert {flow["state"] for flow in r.api.get("/v1/flows")} == {"installed"}
    assert r.plane.changes == changes and not r.switch("a")["in_sync"]
    # Its rules can still be read one by one, so flows can come and go.
    assert [r.reaches(r.start(via(f0=middle)))["state"] for middle in "ba"] == ["done"] * 2
    # So can another application's, which keep a flow from coming back.
    assert r.reaches(r.start(via(f0="b")))["state"] == "done"
    capturing = 40000, r.scenario.flows["f0"].match
    r.do(lambda: r.plane.set("a", capturing, Entry(None, cookie=7)))
    _, answer = r.api.send("POST", "/v1/reroutes?wait=true", {"paths": via(f0="a")})
    if "id" in answer:  # It may be stalled for now, as each cut listing costs the connection.
        answer = r.reaches(answer["id"])
    assert answer["state"] != "done" and "priority=40000" in str(answer)
    r.switches["a"].quirks = Quirks()
    r.api.wait_until_ready()


def test_a_refused_rule_for_neighbour_discovery_is_named_and_holds_nothing_up(rig):
    data = network("st") | {"hosts": {"h1": {"switch": "s"}, "h2": {"switch": "t"}}}
    match = {"ipv6_dst": "2001:db8::2"}
    data["flows"] = {"f": {"from": "h1", "to": "h2", "demand": 1, "path": [*"st"], "match": match}}
    r = rig(data, prepare=having("s", refuses_neighbour_discovery=True), ready=False)
    fault = eventually(lambda: "refuses" in (found := r.switch("s")["fault"] or "") and found)
    assert "icmpv6_type=135" in fault and "OFPBMC_BAD_FIELD" in fault
    r.api.wait_until_ready(10)
    assert r.flow("f")["state"] == "installed"
