"""Real host stacks, with no static neighbours."""

import json
import signal
import struct
import sys
from copy import deepcopy

import pytest

from hitless.lab import private
from tests.support.certificates import issue
from tests.support.real import assert_no_loss, ofctl
from tests.support.rig import eventually, network

pytestmark = pytest.mark.mininet

PAIR = {
    "links": [{"ends": ["a", "b"], "capacity": 100}, {"ends": ["a", "c"], "capacity": 100}],
    "hosts": {
        "h1": {"switch": "a", "port": 5, "ip": "10.0.0.1"},
        "h2": {"switch": "b", "port": 5, "ip": "10.0.2.1"},
    },
    "flows": {
        "there": {"from": "h1", "to": "h2", "demand": 5, "path": ["a", "b"]},
        "back": {"from": "h2", "to": "h1", "demand": 5, "path": ["b", "a"]},
    },
}
SERVE = """import socket; s = socket.create_server(('', 80), family={})
print(flush=True); s.accept()[0].send(b'hi')"""
FETCH = "import socket; print(socket.create_connection(('{}', 80), 5).recv(2))"


def pair(there=None, back=None, **hosts):
    data = deepcopy(PAIR)
    data["flows"]["there"]["match"], data["flows"]["back"]["match"] = there, back
    for name, more in hosts.items():
        data["hosts"][name] = data["hosts"].get(name, {}) | more
    return data


def hosts_with_their_own_macs(lab):
    for number, name in enumerate(lab.hosts):
        lab.net[name].setMAC(f"52:54:00:12:34:{number:02x}")
    return [lab.net[name] for name in lab.hosts]


def pings(host, address):
    return " 1 received" in host.cmd(f"ping -n -c 1 -W 3 {address}")


def talk(client, server, address):
    listener = server.popen([sys.executable, "-c", SERVE.format(10 if ":" in address else 2)])
    listener.stdout.readline()
    answer = client.popen([sys.executable, "-c", FETCH.format(address)]).communicate()[0]
    return pings(client, address) and b"hi" in answer


def test_hosts_with_macs_of_their_own_and_another_address_of_the_subnet(start):
    lab, _, _ = start(pair({"ipv4_dst": "10.0.2.0/24"}, {"ipv4_src": "10.0.2.0/24"}))
    h1, h2 = hosts_with_their_own_macs(lab)
    h2.cmd("ip address add 10.0.2.77/8 dev h2-eth0")
    assert talk(h1, h2, "10.0.2.1") and talk(h1, h2, "10.0.2.77")
    assert not pings(h1, "10.0.2.78")
    assert set(h1.cmd("ip neigh").split()) & {h2.MAC(), "00:00:00:00:00:02"} == {h2.MAC()}


@pytest.mark.parametrize("macs_given", [True, False])
def test_ipv6(start, macs_given):
    macs = {f"h{n + 1}": {"mac": f"52:54:00:12:34:0{n}"} for n in range(2 * macs_given)}
    lab, _, _ = start(pair({"ipv6_dst": "2001:db8::2"}, {"ipv6_dst": "2001:db8::/127"}, **macs))
    h1, h2 = hosts_with_their_own_macs(lab)
    for number, host in enumerate((h1, h2), 1):
        host.cmd("echo 0 | tee /proc/sys/net/ipv6/conf/*/disable_ipv6")
        host.cmd(f"ip address add 2001:db8::{number}/64 dev {host.defaultIntf()} nodad")
    assert talk(h1, h2, "2001:db8::2")


LISTEN = """
import socket, struct, sys
raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
raw.bind((sys.argv[1], 3))
raw.setsockopt(263, 8, 1)  # PACKET_AUXDATA, where the kernel puts the tag
raw.settimeout(10)
print(flush=True)
raw.send(bytes.fromhex(sys.argv[2])) if sys.argv[2] else None
while True:
    frame, extra, _, source = raw.recvmsg(100, 100)
    if source[2] != socket.PACKET_OUTGOING and frame[12:14] == b"\\x08\\x06":
        print(struct.unpack_from("16xH", extra[0][2])[0], frame[21], frame[22:28].hex())
        break
"""


@pytest.mark.parametrize("mac_given", [True, False])
def test_tagged_arp_is_answered_or_passed_on_with_its_tag(start, mac_given):
    given = {"mac": "52:54:00:12:34:01"} if mac_given else {}
    lab, _, _ = start(pair({"vlan_vid": 100}, {"vlan_vid": 100}, h2=given))
    h1, h2 = hosts_with_their_own_macs(lab)
    mac = bytes.fromhex("525400123400")
    ask = struct.pack("!HHBBH6s4B6s4B", 1, 0x800, 6, 4, 1, mac, 10, 0, 0, 1, b"", 10, 0, 2, 1)
    frame = b"\xff" * 6 + mac + bytes.fromhex("8100 0064 0806") + ask
    far = h2.popen([sys.executable, "-c", LISTEN, "h2-eth0", ""])
    far.stdout.readline()
    near = h1.popen([sys.executable, "-c", LISTEN, "h1-eth0", frame.hex()])
    heard = (near if mac_given else far).communicate()[0].split()
    assert heard == [b"100", *([b"2", b"525400123401"] if mac_given else [b"1", b"525400123400"])]


def test_hosts_on_the_local_port_and_on_a_shared_one(start):
    data = pair(h2={"port": "local"}, h3={"switch": "a", "port": 5, "ip": "10.0.0.3"})
    data["flows"] |= {
        "there3": {"from": "h3", "to": "h2", "demand": 5, "path": ["a", "b"]},
        "back3": {"from": "h2", "to": "h3", "demand": 5, "path": ["b", "a"]},
    }
    lab, _, api = start(data)
    h1, h2, h3 = hosts_with_their_own_macs(lab)
    assert talk(h1, h2, "10.0.2.1") and talk(h2, h3, "10.0.0.3") and talk(h1, h3, "10.0.0.3")
    assert {flow["state"] for flow in api.get("/v1/flows")} == {"installed"}


def test_hosts_that_another_application_serves_are_left_alone_before_and_after(start):
    lab, controller, _ = start(pair({"udp_dst": 1}, {"udp_dst": 1}))
    h1, h2 = hosts_with_their_own_macs(lab)
    strangers = [lab.net.addHost(f"u{n}") for n in (1, 2)]
    for number, host in enumerate(strangers, 1):
        link = lab.net.addLink(host, lab.net["a"])
        lab.net["a"].attach(link.intf2)
        host.setIP(f"10.9.0.{number}/8")
    for bridge in "ab":
        ofctl("add-flow", bridge, "priority=0,actions=NORMAL")
    for _ in ("running", "stopped"):
        for host in (h1, h2, *strangers):
            host.cmd("ip neigh flush all")
        assert pings(strangers[0], "10.9.0.2") and pings(strangers[1], "10.0.2.1")
        assert pings(h1, "10.9.0.1") and pings(h1, "10.0.2.1")
        controller.stop()


@pytest.mark.parametrize(("switch", "edits_paths"), [("b", False), ("c", True), ("c", False)])
def test_a_host_that_moves_is_followed_by_a_reload(start, tmp_path, switch, edits_paths):
    lab, controller, api = start(PAIR)
    h1, h2 = hosts_with_their_own_macs(lab)
    assert pings(h1, "10.0.2.1")
    moved = ["add-port", switch, "b-eth5", "--", "set", "interface", "b-eth5", "ofport_request=9"]
    private.run("ovs-vsctl", "del-port", "b", "b-eth5")
    private.run("ovs-vsctl", *moved)
    eventually(lambda: api.get("/v1/flows/there")["state"] == "down")
    data = pair(h2={"switch": switch, "port": 9})
    if edits_paths:
        data["flows"]["there"]["path"][1] = data["flows"]["back"]["path"][0] = switch
    (tmp_path / "net.json").write_text(json.dumps(data))
    controller.process.send_signal(signal.SIGHUP)
    eventually(lambda: any("reload" in line for line in controller.messages))
    for _ in ("reloaded", "restarted"):
        api.wait_until_ready()
        h1.cmd("ip neigh flush all")
        assert api.get("/v1/flows/there")["path"] == ["a", switch] and talk(h1, h2, "10.0.2.1")
        assert ("18516" in ofctl("dump-flows", "b")) == (switch == "b")
        controller.stop()
        controller.start()


def test_adding_moving_and_deleting_nested_flows_loses_none_of_the_others_packets(start):
    data = network("sabt", "scbdt", "sebt")
    data["hosts"] = {"h1": {"switch": "s"}, "h2": {"switch": "t"}}
    ends = {"from": "h1", "to": "h2", "demand": 8}
    flows = {
        "rest": ends | {"path": list("sabt")},
        "web": ends | {"path": list("scbdt"), "match": {"tcp_dst": 80}},
    }
    lab, _, api = start(data | {"flows": flows}, lags={"c": 0.05, "d": 0.1, "s": 0.02})
    # Without a flow of its own, the web traffic rides on the wider flow.
    with lab.traffic() as losses:
        for _ in range(2):
            api.call("DELETE", "/v1/flows/web")
            assert api.reroute({"rest": list("sebt")})["state"] == "done"
            api.call("PUT", "/v1/flows/web", flows["web"])
            assert api.reroute({"rest": list("scbdt"), "web": list("sabt")})["state"] == "done"
            assert api.reroute({"rest": list("sabt"), "web": list("scbdt")})["state"] == "done"
    assert_no_loss(losses)
    del lab.scenario.flows["rest"]
    with lab.traffic() as losses:
        api.call("DELETE", "/v1/flows/rest")
        api.call("PUT", "/v1/flows/rest", flows["rest"])
    assert_no_loss(losses)
    assert "n_packets=0," not in ofctl("dump-flows", "d", "tcp") and "18516,ip" not in ofctl(
        "dump-flows", "d"
    )


def test_a_certificate_admits_only_the_switch_that_the_file_gives_it_to(start, tmp_path):
    authority = issue(tmp_path, "ca")
    own, shown = (issue(tmp_path, name, authority) for name in ("controller", "switch-a"))
    digest = private.run(
        "openssl", "x509", "-in", str(shown[0]), "-noout", "-fingerprint", "-sha256"
    )
    names = {"a": "switch-a", "b": "switch-b", "c": None, "d": digest.strip().partition("=")[2]}
    data = network("abcd") | {"switches": {s: {"certificate": name} for s, name in names.items()}}
    tls = f"--openflow-cert={own[0]}", f"--openflow-key={own[1]}", f"--openflow-ca={authority[0]}"
    lab, controller, api = start(data, *tls, connect=False)
    private.run("ovs-vsctl", "set-ssl", str(shown[1]), str(shown[0]), str(authority[0]))
    lab.connect(f"ssl:{controller.openflow}")
    for words in (
        "the certificate 'switch-b'",
        "is that of the switch a",
        "a connected",
        "d connected",
    ):
        eventually(lambda words=words: any(words in line for line in controller.messages))
    assert [switch["connected"] for switch in api.get("/v1/switches")] == [True, False, False, True]
