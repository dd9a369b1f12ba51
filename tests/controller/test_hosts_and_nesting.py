import http.client
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
from contextlib import closing
from itertools import permutations

import pytest

import hitless
from hitless.model.match import FLOW_PRIORITY, MatchIndex
from hitless.rollout.rules.probes import ON_EVERY_SWITCH
from tests.support.rig import FIVE, NEW, eventually, network, run, scenario_data

HOSTS = {"h1": {"switch": "a", "port": 5}, "h2": {"switch": "b", "port": 5}}


def between_hosts(match=None, **more):
    flow = {"from": "h1", "to": "h2", "demand": 1, "path": ["a", "b"], "match": match}
    return network("ab", "acb") | {"hosts": HOSTS, "flows": {"f": flow}} | more


def arp(operation, sender, wanted, mac=b"\x52" * 6):
    body = struct.pack(
        "!HHBBH6s4B6s4B", 1, 0x800, 6, 4, operation, mac, 10, 0, 0, sender, b"", 10, 0, 0, wanted
    )
    return b"\xff" * 6 + mac + b"\x08\x06" + body


def test_arp_goes_to_the_other_end_alone_and_once_if_it_comes_round_again(rig):
    r, sent = rig(between_hosts()), []
    r.network.to_host = lambda port, frame: sent.append((port, frame))
    ask, answer = arp(1, 1, 2), arp(2, 2, 1)
    r.do(
        lambda: [
            r.switches["a"].receive_frame(5, frame) for frame in (arp(1, 1, 9), ask, ask, ask[:30])
        ]
    )
    eventually(lambda: sent)
    r.do(lambda: r.switches["b"].receive_frame(5, answer))
    eventually(lambda: sent[-1][0] == ("a", 5))
    assert sent == [(("b", 5), ask), (("a", 5), answer)]
    r.plane.unwatch(r.scenario.flows["f"])
    r.api.call("DELETE", "/v1/flows/f")
    eventually(lambda: len(r.plane.tables["a"].entries) == len(ON_EVERY_SWITCH))


def test_the_narrower_match_has_the_higher_priority_in_whatever_order_they_come():
    given = [{"ipv4_dst": f"10.0.0.0/{n}"} for n in (0, 8, 9, 24)] + [
        {"ipv4_dst": "10.0.0.1", "tcp_dst": 80}
    ]
    flows = {str(i): {"demand": 0, "path": ["a"], "match": match} for i, match in enumerate(given)}
    matches = [
        f.match for f in hitless.load_scenario({"switches": ["a"], "flows": flows}).flows.values()
    ]
    for order in permutations(range(5)):
        index, priorities = MatchIndex(), {}
        for i in order:
            priorities[i] = index.priority_for(matches[i])
            index.add(str(i), matches[i], priorities[i])
        assert priorities[order[0]] == FLOW_PRIORITY
        assert all(priorities[i] < priorities[i + 1] for i in range(4))


def test_a_default_route_leaves_assigned_ports_as_they_are():
    data = network("ab", f="ab")
    alone = hitless.load_scenario(data).flows["f"]
    data["flows"]["default"] = {"demand": 1, "path": ["a", "b"], "match": {"ipv4_dst": "0.0.0.0/0"}}
    flows = hitless.load_scenario(data).flows
    assert flows["f"].match == alone.match and flows["f"].priority > flows["default"].priority


def test_a_flow_that_a_wider_one_feeds_in_mid_path_moves_one_switch_at_a_time(virtual):
    data = network("xbcy", "sabdt", "secft")
    data["flows"] = {
        "default": {"demand": 1, "path": list("xbcy"), "match": {"ipv4_dst": "0.0.0.0/0"}},
        "office": {"demand": 1, "path": list("sabdt"), "match": {"ipv4_dst": "10.1.0.0/16"}},
    }
    r = virtual(data)
    record = r.api.reroute({"office": list("secft")})
    assert [[u["switch"] for u in step] for step in record["plan"]["rounds"]] == list(
        map(list, "fcesabd")
    )
    priorities = {key[0] for key in r.plane.tables["c"].entries}
    r.controller.stop(kill=True)
    changes = r.plane.changes
    r.controller.start()
    r.api.wait_until_ready()
    assert r.plane.changes == changes and {FLOW_PRIORITY, FLOW_PRIORITY + 16} <= priorities


def test_an_ipv6_flow_that_was_stored_with_assigned_macs_stays_the_same_flow(rig, tmp_path):
    macs = {"eth_src": "00:00:00:00:00:01", "eth_dst": "00:00:00:00:00:02"}
    r = rig(between_hosts({"ipv6_dst": "::2"} | macs))
    stored = r.flow("f")
    r.controller.stop()
    data = between_hosts({"ipv6_dst": "::2"})
    r.file.write_text(json.dumps(data))
    r.controller.start()
    assert r.api.call("PUT", "/v1/flows/f", data["flows"]["f"]) == stored
    assert "eth_src" not in str(hitless.load_scenario(data).flows["f"].match)


def test_a_flow_added_over_rest_follows_its_host_to_another_switch(virtual):
    r = virtual(between_hosts(flows={}))
    r.api.call("PUT", "/v1/flows/f", {"from": "h1", "to": "h2", "demand": 1})
    r.file.write_text(
        json.dumps(between_hosts(flows={}, hosts=HOSTS | {"h2": {"switch": "c", "port": 100}}))
    )
    r.reload()
    eventually(lambda: (r.flow("f")["state"], r.flow("f")["path"]) == ("installed", ["a", "c"]))
    eventually(lambda: r.flow_rules() == 2)


@pytest.mark.parametrize("port", ["local", "LOCAL", "0xfffffffe", 4294967294])
def test_a_host_may_be_on_the_local_port_but_a_link_may_not(port):
    data = between_hosts(hosts=HOSTS | {"h2": {"switch": "b", "port": port}})
    assert hitless.load_scenario(data).network.hosts["h2"].port == 0xFFFFFFFE
    data["links"][0]["ports"] = [1, port]
    with pytest.raises(hitless.ScenarioError, match=r"links\[0\].ports"):
        hitless.load_scenario(data)


def test_emulate_refuses_dpid_0_at_once(tmp_path):
    data = scenario_data()
    data["switches"]["s"]["dpid"] = 0
    (file := tmp_path / "zero.json").write_text(json.dumps(data))
    done = run("emulate", file)
    assert done.returncode == 2 and "switches.s.dpid: is 0" in done.stderr


def test_a_chunked_body_is_read_within_the_size_limit(rig):
    r = rig()
    address = r.controller.url.removeprefix("http://")

    def post(chunks):
        with closing(http.client.HTTPConnection(address, timeout=30)) as connection:
            connection.request(
                "POST", "/v1/plans", iter(chunks), {"Content-Type": "application/json"}
            )
            return connection.getresponse().status

    body = json.dumps({"paths": NEW}).encode()
    assert (post([body[:9], body[9:]]), post([body, b" " * (2**23 + 1 - len(body))])) == (200, 413)
    head = b"POST /v1/plans HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    for rest in (b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", b"\r\n"):
        with socket.create_connection(address.split(":"), 30) as connection:
            connection.sendall(head + rest)
            assert connection.recv(100).startswith(b"HTTP/1.1 400")


def test_a_state_file_that_may_not_be_written_is_refused_at_the_start(rig, needs):
    r = rig()
    r.controller.stop()
    r.state.chmod(0o444)
    needs(os.geteuid() or shutil.which("setpriv"), "root can write anything without setpriv")
    humble = [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"]
    command = [*humble, sys.executable, "-m", "hitless", "serve", FIVE, "--state", r.state]
    done = subprocess.run(
        [*command, "--openflow=0", "--rest=0"], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 2 and "cannot be opened for writing" in done.stderr
