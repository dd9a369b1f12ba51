"""Circuits and parallel links on real Open vSwitch, with frames counted."""

import json
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice

import pytest

from hitless.lab import private
from hitless.model.packets import with_tag
from tests.support.real import assert_no_loss, ofctl
from tests.support.rig import ROOT, eventually, network, scenario_data

pytestmark = pytest.mark.mininet

# Sends each frame from its host, and prints which hosts got it and in what form.
_TRY = """import json, select, sys
from hitless.lab.traffic import open_at, receive
hosts, frames = json.load(sys.stdin)
raw, got = {name: open_at(*place) for name, place in hosts.items()}, []
for name, frame in frames:
    raw[name].send(bytes.fromhex(frame))
while ready := select.select([*raw.values()], [], [], 0.5)[0]:
    got += [(n, f.hex()) for n in raw if raw[n] in ready and b"mark" in (f := receive(raw[n]))]
print(json.dumps(got))"""


def frame(number, *tags, size=100):
    ip = bytes.fromhex("4500001c00000000401100000a0000010a000002") + bytes(8)
    made = (bytes.fromhex("02ffffffff0102ffffffff020800") + ip + b"mark%d" % number).ljust(size)
    for tag in reversed(tags):
        made = with_tag(made, tag)
    return made.hex()


def arrivals(lab, frames):
    given = json.dumps([{name: lab.inside(name) for name in lab.hosts}, frames])
    done = subprocess.run([sys.executable, "-c", _TRY], input=given, text=True, stdout=-1)
    return sorted(map(tuple, json.loads(done.stdout)))


def test_frames_keep_to_their_circuits_through_reroutes_a_drain_and_a_failure(start):
    data = scenario_data("circuits")
    places = {"a": ("s", 1), "b": ("t", 1), "c": ("w", 9), "d": ("v", 9), "e": ("fw", 9)}
    data["hosts"] = {name: {"switch": s, "port": port} for name, (s, port) in places.items()}
    data["flows"] = {"any": {"demand": 0, "path": ["w", "t"], "match": {"eth_type": 0x800}}}
    data["circuits"]["port"] = {"ends": ["d", "e"], "demand": 0}
    data["circuits"]["mixed"] = {
        "ends": [{"switch": "w", "port": 8}, {"host": "b", "vlan": 4094}],
        "demand": 0,
    }
    lab, controller, api = start(data, "--heal", "--audit=500ms")
    first = {name: lab.scenario.flows[name].path for name in data["reroute"]}
    with lab.traffic() as losses:
        for paths in islice(cycle([data["reroute"], first]), 10):
            assert api.reroute(paths)["state"] == "done"
        assert api.call("POST", "/v1/drains?wait=true", {"links": ["south"]})["state"] == "done"
        lab.set_link(("fw", "south"), False)
        eventually(lambda: [link for link in api.get("/v1/links") if link["state"] == "down"])
    assert_no_loss(losses)
    assert len(losses) == 4 and [c["state"] for c in api.get("/v1/circuits")] == ["installed"] * 4

    tags = [tag for circuit in api.get("/v1/circuits") for tag in circuit["tags"]]
    delivered = {
        ("a", frame(1, 100, 7)): ("b", frame(1, 200, 7)),
        ("b", frame(2, 100, size=1514)): ("a", frame(2, 200, size=1514)),
        ("d", frame(3, size=1514)): ("e", frame(3, size=1514)),
        ("d", frame(4, tags[0], 5)): ("e", frame(4, tags[0], 5)),
        ("w:8", frame(5, 100)): ("b", frame(5, 4094, 100)),
        ("b", frame(6, 4094)): ("w:8", frame(6)),
        ("c", frame(7, 9)): ("b", frame(7, 9)),
    }
    forged = [("c", frame(8, vlan)) for vlan in (*tags, 100, 200)]
    forged += [("a", frame(9, tag)) for tag in tags]
    assert arrivals(lab, [*delivered, *forged]) == sorted(delivered.values())
    # Every rule reads back as it was written.
    assert not [line for line in controller.messages if "repair" in line]


def with_hosts(data, **places):
    hosts = {name: {"switch": switch, "port": port} for name, (switch, port) in places.items()}
    return data | {"hosts": hosts}


def test_a_hundred_deleted_circuits_leak_nothing_into_the_next_hundred(start):
    data = with_hosts(network("sat"), h1=("s", 11), h2=("a", 11), h3=("t", 11), h4=("a", 12))
    lab, controller, api = start(data, "--timeout=20s", lags={"s": 0})
    vlans = range(100, 200)

    def for_each_vlan(method, name, *hosts):
        def send(vlan):
            body = {"ends": [{"host": host, "vlan": vlan} for host in hosts], "demand": 0}
            return api.send(method, f"/v1/circuits/{name}{vlan}", body if hosts else None)[0]

        with ThreadPoolExecutor(20) as pool:
            return set(pool.map(send, vlans))

    def restart(timeout):
        controller.stop(kill=True)
        controller.start(timeout)
        eventually(lambda: sum(switch["in_sync"] for switch in api.get("/v1/switches")) == 2)

    def from_host(name):
        return arrivals(lab, [(name, frame(vlan, vlan)) for vlan in vlans])

    assert for_each_vlan("PUT", "old", "h1", "h2") == {201}
    assert from_host("h1") == sorted(("h2", frame(vlan, vlan)) for vlan in vlans)
    lab.relays["s"].frozen = True
    restart("--timeout=500ms")
    answers = for_each_vlan("DELETE", "old")
    restart("--timeout=3s")
    assert for_each_vlan("PUT", "new", "h3", "h4") == {201}
    assert from_host("h1") == [] and answers == {202}
    assert from_host("h3") == sorted(("h4", frame(vlan, vlan)) for vlan in vlans)
    lab.relays["s"].frozen = False
    eventually(lambda: not any(switch["leftovers"] for switch in api.get("/v1/switches")))
    assert "output" not in ofctl("dump-flows", "s")


def test_a_flow_goes_back_out_of_its_port_and_a_switch_that_leaves_loses_its_rules(start, tmp_path):
    data = with_hosts(network("st", "su"), h1=("s", 11), h2=("s", 12), h3=("t", 11))
    data["circuits"] = {"wire": {"ends": ["h2", "h3"], "demand": 0}}
    match = {"ipv4_src": "10.0.0.1", "ipv4_dst": "10.0.0.2"}
    data["flows"] = {"f": {"from": "h1", "to": "h1", "demand": 0, "path": ["s"], "match": match}}
    lab, controller, _ = start(data)
    assert arrivals(lab, [("h1", frame(1))]) == [("h1", frame(1))]
    assert "actions=drop" in ofctl("dump-flows", "u")
    del data["links"][-1]
    (tmp_path / "net.json").write_text(json.dumps(data))
    controller.process.send_signal(signal.SIGHUP)
    eventually(lambda: "cookie" not in ofctl("dump-flows", "u"), 10)


def test_a_whole_port_circuit_keeps_both_tags_only_with_the_documented_vlan_limit(start):
    data = with_hosts(network("sat"), h1=("s", 11), h2=("t", 11))
    lab, _, _ = start(data | {"circuits": {"wire": {"ends": ["h1", "h2"], "demand": 0}}})
    sent, manual = frame(1, 100, 7), (ROOT / "docs/circuits.md").read_text()
    for setting in (
        re.search(r"`(other_config:vlan-limit=\d)`", manual)[1],
        "other_config:vlan-limit=2",
    ):
        private.run("ovs-vsctl", "set", "Open_vSwitch", ".", setting)
        private.run("ovs-appctl", "revalidator/purge")
        is_whole = arrivals(lab, [("h1", sent)]) == [("h2", sent)]
        assert is_whole == (not setting.endswith("2"))
