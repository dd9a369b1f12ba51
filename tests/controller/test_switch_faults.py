import asyncio
import os
import signal
import socket
from contextlib import suppress
from dataclasses import replace
from random import Random

import pytest

import hitless
from hitless.lab import wire
from hitless.lab.flow_table import Entry
from hitless.lab.simulation import SimulatedNetwork
from hitless.lab.switch import SimulatedSwitch
from hitless.model.network import Switch
from hitless.rollout.rules.entries import COOKIE
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.rules.probes import CANARY, ON_EVERY_SWITCH
from tests.support.rig import FIVE, NEW, OLD, ROOT, Clock, eventually, fan, via


def test_a_refused_rule_is_undone_and_no_later_round_is_sent(rig):
    r = rig()
    red, blue = (flow.match for flow in r.scenario.flows.values())
    r.switches["s"].refuse = lambda mod: mod.match == red
    r.switches["w"].received.clear()
    record = r.api.reroute(NEW)
    assert record["state"] == "rolled_back"
    assert (
        "switch s refused the rule for red" in record["reason"] and "TABLE_FULL" in record["reason"]
    )
    assert [t["round"] * (-1 if t["undo"] else 1) for t in record["rounds"]] == [
        1,
        2,
        3,
        -3,
        -2,
        -1,
    ]
    assert blue not in [mod.match for mod in r.switches["w"].received]
    r.assert_on(OLD)
    assert 'hitless_openflow_errors_total{switch="s"} 1.0' in r.api.get("/metrics")


def test_an_error_during_the_undo_stalls_until_the_switch_relents(virtual):
    r = virtual()
    r.switches["s"].refuse = lambda _: True
    r.switches["u"].refuse = lambda mod: mod.command == wire.DELETE_STRICT
    record = r.api.reroute(NEW)
    assert record["state"] == "stalled" and "switch u refused" in record["reason"]
    assert r.api.send("GET", "/readyz")[0] == 503
    r.switches["u"].refuse = lambda _: False
    assert r.reaches(record["id"])["state"] == "rolled_back"
    r.assert_on(OLD)


def test_a_silent_switch_stalls_it_and_late_or_repeated_replies_do_no_harm(rig):
    r = rig(FIVE, "--timeout=200ms")
    for switch in r.switches.values():
        switch.repeat_barriers, switch.delay = True, 0.03
    r.switches["s"].silent = True
    name = r.start(NEW)
    eventually(lambda: r.record(name)["reason"] == "switch s does not answer")
    assert (r.record(name)["state"], r.record(name)["round"], r.paths()) == ("stalled", 2, OLD)
    r.switches["s"].silent = False
    assert r.reaches(name)["state"] == "done"
    r.assert_on(NEW)


@pytest.mark.parametrize(
    ("cancel", "outcome", "paths"), [(False, "done", NEW), (True, "rolled_back", OLD)]
)
def test_a_switch_that_drops_in_mid_round_is_waited_for_either_way(virtual, cancel, outcome, paths):
    r = virtual()
    r.drop_at_next_rule("s")
    record = r.api.reroute(NEW)
    assert (record["state"], record["reason"]) == ("stalled", "switch s is not connected")
    if cancel:
        assert r.api.call("POST", f"/v1/reroutes/{record['id']}/cancel")["state"] == "stalled"
    r.switches["s"].online = True
    assert r.reaches(record["id"])["state"] == outcome
    r.assert_on(paths)
    status, after = r.api.send("POST", f"/v1/reroutes/{record['id']}/cancel")
    assert (status, r.record(record["id"])["state"]) == (200 if cancel else 409, outcome), after


def test_cancelling_a_running_reroute_twice_undoes_it_once(virtual):
    r = virtual(FIVE, "--timeout=60s")
    r.switches["s"].silent = True
    name = r.start(NEW)
    eventually(lambda: r.record(name)["round"] == 2)
    assert [r.api.call("POST", f"/v1/reroutes/{name}/cancel")["state"] for _ in "12"] == [
        "rolling_back"
    ] * 2
    r.switches["s"].silent = False
    assert r.reaches(name)["reason"] == "it was cancelled"
    r.assert_on(OLD)


def test_a_stalled_reroute_holds_up_only_what_does_not_fit_beside_its_worst_case(virtual):
    data = fan({"p": ("a", 60), "q": ("c", 10), "r": ("c", 60)})
    r = virtual(data)
    r.drop_at_next_rule("b")
    stalled = r.api.reroute(via(p="b"))
    assert (stalled["state"], r.link("s", "a")["load"], r.link("s", "b")["load"]) == (
        "stalled",
        [60, 0],
        [60, 0],
    )
    waiting = r.start(via(r="a"))
    assert r.api.reroute(via(q="a"))["state"] == "done"
    assert stalled["id"] in r.record(waiting)["reason"]
    r.switches["b"].online = True
    assert r.reaches(waiting)["state"] == "done"
    r.assert_on(via(p="b", q="a", r="a"))


def without_canary(table):
    return {key: entry for key, entry in dict(table.entries).items() if key != CANARY}


def test_only_what_differs_is_repaired_and_foreign_rules_stay(rig):
    r = rig(FIVE, "--audit=100ms")
    red, blue = (rule_of(flow, "s") for flow in r.scenario.flows.values())
    foreign, stray = (1, ()), (9, (("eth_type", 0x9999, 0xFFFF),))
    r.unplug("s")
    table, switch = r.plane.tables["s"], r.switches["s"]
    right = without_canary(table)
    for flow in r.scenario.flows.values():
        r.plane.unwatch(flow)
    for key, entry in ((red, Entry(3, COOKIE)), (foreign, Entry(2, 7)), (stray, Entry(2, COOKIE))):
        table.set(key, entry)
    switch.received.clear()
    switch.online = True
    eventually(lambda: without_canary(table) == right | {foreign: Entry(2, 7)})
    assert {(mod.priority, mod.match) for mod in switch.received} == {red, stray}
    r.do(lambda: table.set(blue, None))
    eventually(lambda: blue in table.entries)
    assert 'hitless_repairs_total{switch="s"} 3.0' in r.api.get("/metrics")


def test_a_switch_that_returns_empty_in_mid_reroute_gets_that_reroutes_rules_too(rig):
    r = rig(FIVE, "--audit=20ms")
    r.drop_at_next_rule("s")
    name = r.api.reroute(NEW)["id"]
    r.unplug("u")
    table = r.plane.tables["u"]
    held = without_canary(table)
    assert len(held) == 1 + len(ON_EVERY_SWITCH)
    for key in list(table.entries):
        table.set(key, None)
    for flow in r.scenario.flows.values():
        r.plane.unwatch(flow)
    r.switches["u"].online = True
    eventually(lambda: without_canary(table) == held)
    r.do(lambda: [r.plane.watch(flow) for flow in r.scenario.flows.values()])
    r.switches["s"].online = True
    assert r.reaches(name)["state"] == "done"


def test_another_applications_rule_in_our_place_is_not_replaced(virtual):
    rule = rule_of(hitless.load_scenario(FIVE).flows["red"], "w")
    r = virtual(prepare=lambda network: network.plane.tables["w"].set(rule, Entry(4, 7)))
    status, answer = r.api.send("POST", "/v1/reroutes?wait=true", {"paths": NEW})
    assert status == 409 and "another application's rule on w" in answer["detail"]
    assert r.plane.tables["w"].entries[rule] == Entry(4, 7)


def test_a_flow_that_a_switch_refuses_does_not_keep_the_others_out(virtual):
    def prepare(network):
        network.switches["s"].refuse = lambda mod: ("udp_dst", 5001, 0xFFFF) in mod.match

    r = virtual(FIVE, "--audit=300ms", ready=False, prepare=prepare)
    eventually(lambda: r.api.get("/v1/flows/blue")["state"] == "installed")
    assert r.api.get("/v1/flows/red")["state"] == "pending"
    r.switches["s"].refuse = lambda _: False
    r.api.wait_until_ready()
    r.assert_on(OLD)


def test_a_port_going_down_on_the_new_path_is_no_success(virtual):
    r = virtual()
    r.switches["s"].refuse = lambda _: r.network.set_link(("v", "w"), False)
    record = r.api.reroute(NEW)
    assert record["state"] == "rolled_back" and "v – w is down" in record["reason"]
    r.assert_on(OLD)
    status, answer = r.api.send("POST", "/v1/reroutes", {"paths": NEW})
    assert status == 409 and "v – w is down" in answer["detail"]


@pytest.mark.parametrize("closing", ["old", "new"])
def test_of_two_connections_with_one_dpid_the_live_one_stays(rig, closing):
    r = rig()
    old = r.switches["s"]
    new = SimulatedSwitch("s", r.plane, r.network.emit, Random(0))
    task = r.do(lambda: asyncio.create_task(new.run(lambda: r.controller.openflow)))
    r.logged("claims its dpid too")
    r.switches["s"] = new if closing == "old" else old
    r.do((old if closing == "old" else new).disconnect)
    assert r.reaches(r.start(NEW))["state"] == "done"
    assert not any("disconnected" in line for line in r.controller.messages)
    assert (new if closing == "old" else old).received[-1].match == r.scenario.flows["red"].match
    r.do(task.cancel)


def test_strangers_are_logged_and_change_nothing(rig):
    r = rig()
    changes = r.plane.changes
    for data in (
        b"GET / HTTP/1.1\r\n\r\n" * 2000,
        b"\1\0\0\x08\0\0\0\1",
        wire.message(wire.HELLO, 0) + wire.message(6, 0, b"x"),
    ):
        with (
            socket.create_connection(r.controller.openflow, 30) as stranger,
            suppress(ConnectionError),
        ):
            stranger.sendall(data)
            while stranger.recv(1000) and data.startswith((b"GET", b"\1")):
                pass
    network = r.scenario.network
    other = replace(
        network, switches={n: Switch(n, s.dpid + 100) for n, s in network.switches.items()}
    )
    with SimulatedNetwork(replace(r.scenario, network=other), r.controller.openflow) as unknown:
        r.logged("unknown dpid 0x0000000000000065")
        r.logged("unsupported version")
        r.logged("dropped 127.0.0.1")
        assert (r.plane.changes, unknown.plane.changes) == (changes, 0)
    assert r.api.reroute(NEW)["state"] == "done"


def test_the_hello_is_text_that_mininets_telnet_probe_can_read(rig):
    r = rig()
    for _ in range(10):
        with socket.create_connection(r.controller.openflow, 30) as probe:
            hello = probe.recv(100)
        assert hello[:2] == b"\4\0" and hello.isascii() and not {1, 127} & set(hello)


CENSUS = """
import gc, signal
from os import write  # before eventlet replaces it with one that a signal handler cannot call

def census(*_):
    held = sum(type(thing).__name__ == "Datapath" for thing in gc.get_objects())
    write(2, b"holds %d connections\\n" % held)

signal.signal(signal.SIGUSR1, census)
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")
def test_reconnecting_leaves_no_socket_and_no_connection_in_memory(rig, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(CENSUS)
    r = rig(PYTHONPATH=os.pathsep.join(map(str, (tmp_path, ROOT / "controller"))))
    folder = f"/proc/{r.controller.process.pid}/fd"
    before = len(os.listdir(folder))
    for turn in range(1, 41):
        r.do(lambda: [switch.disconnect(stay_away=False) for switch in r.switches.values()])
        eventually(
            lambda turn=turn: (
                sum(" connected" in line for line in r.controller.messages) >= 5 * turn + 5
            )
        )
    eventually(lambda: len(os.listdir(folder)) <= before)
    r.api.wait_until_ready()
    assert r.api.reroute(NEW)["state"] == "done"
    r.controller.process.send_signal(signal.SIGUSR1)
    assert 5 <= int(r.logged("holds ")[0].split()[1]) <= 10


def test_a_switch_that_has_refused_many_rules_for_a_moment_is_soon_asked_again(virtual):
    r = virtual(fan({f"f{number}": ("a", 1) for number in range(8)}), "--audit=100ms")
    switch, rules = r.switches["a"], [rule_of(flow, "a") for flow in r.scenario.flows.values()]
    switch.refuse = lambda _: True
    for rule in rules:
        del switch.accepted[rule]
        Clock.sleep(0.15)
    switch.refuse = lambda _: False
    eventually(lambda: switch.accepted.keys() >= set(rules), 3)
