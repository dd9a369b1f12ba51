"""The kernel datapath, with packets counted. The counts that they print are in the manual."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hitless.lab import private
from scripts.benchmarks import impairments
from tests.mininet.test_real_protection import all_protected, ring
from tests.support.real import assert_no_loss, ofctl
from tests.support.rig import eventually, network, run, scenario_data, via

in_private = pytest.mark.mininet
PATIENT = "--timeout=20s"
LONG = 240


def report(what, losses):
    sent, lost = (sum(getattr(loss, part) for loss in losses.values()) for part in ("sent", "lost"))
    print(f"\n{what}: {lost:,} of {sent:,} packets lost")


def test_the_papers_example_loses_nothing_where_a_timer_does(tmp_path):
    data = scenario_data()
    for item in (*data["links"], *data["flows"].values()):
        item["capacity" if "capacity" in item else "demand"] /= 10
    (file := tmp_path / "five.json").write_text(json.dumps(data))

    def emulate(*options):
        done = run("emulate", file, "--datapath=kernel", "--json", *options)
        print(f"\nThe paper's example, {' '.join(options)}: {json.dumps(json.loads(done.stdout))}")
        assert done.returncode == 0
        return json.loads(done.stdout)

    ours = emulate("--repeat=15")["hitless"]
    assert (ours["reroutes"], ours["rounds"], ours["lost"]) == (30, [4], 0) and ours["sent"] > 1000
    lagging = emulate("--repeat=5", "--lag=300ms", "--compare")
    assert lagging["hitless"]["lost"] == 0 < lagging["timer"]["lost"]


def crowd(*paths):
    """Two hundred flows on the first path, of which four send."""
    data = network(*paths, **{f"f{number}": paths[0] for number in range(200)})
    for number, flow in enumerate(data["flows"].values()):
        flow["demand"] = 0.05 if number % 50 == 0 else 0
    return data


@in_private
def test_two_hundred_flows_move_without_loss_and_are_healed(start):
    data = crowd("sat", "sbt")
    lab, _, api = start(data, "--heal", PATIENT)
    assert "system@ovs-system" in private.run("ovs-appctl", "dpif/show")
    with lab.traffic() as losses:
        for middle in "baba":
            assert api.reroute(via(**dict.fromkeys(data["flows"], middle)))["state"] == "done"
    report("200 flows, 4 reroutes", losses)
    assert_no_loss(losses)

    def ways():
        return {(flow["state"], *(flow["carried_on"] or ())) for flow in api.get("/v1/flows")}

    with lab.traffic() as losses:
        lab.set_link(("a", "t"), False)
        eventually(lambda: ways() == {("installed", *"sbt")}, LONG)
    report("200 flows, a heal", losses)
    assert all(loss.lost for loss in losses.values())
    with lab.traffic() as losses:
        time.sleep(5)
    report("200 flows, after the heal", losses)
    assert_no_loss(losses)


@in_private
def test_bypasses_carry_flows_and_circuits_with_no_controller(start):
    data = ring()
    for service in (*data["flows"].values(), *data["circuits"].values()):
        service["demand"] = 0.03
    lab, controller, api = start(data, "--protect", PATIENT)
    all_protected(api)
    controller.stop(kill=True)
    with lab.traffic(customer_vlan=9) as losses:
        lab.set_link(("a", "b"), False)
        time.sleep(10)
    report("Failing over", losses)
    assert all(loss.lost < loss.sent / 4 and not loss.strayed for loss in losses.values())
    with lab.traffic(customer_vlan=9) as losses:
        time.sleep(5)
    report("On the bypass", losses)
    assert_no_loss(losses)


def on_host(lab, host, script):
    return private.run("nsenter", "-n", "-t", str(lab.inside(host)[0]), "sh", "-c", script)


def add_vlan(lab, host, vlan, address):
    on_host(
        lab,
        host,
        f"ip link add link {lab.inside(host)[1]} name v{vlan} type vlan id {vlan} && "
        f"ip address add {address}/24 dev v{vlan} && ip link set v{vlan} up",
    )


def full_size_pings(lab, host, address, count):
    """How many are answered."""
    output = on_host(lab, host, f"ping -q -M do -s 1472 -i 0.1 -W 3 -c {count} {address}; true")
    return int(re.search(r"(\d+) received", output)[1])


@in_private
def test_circuits_carry_full_frames_between_802_1q_interfaces(start):
    def circuit(near, far):
        ends = [{"host": "h1", "vlan": near}, {"host": "h2", "vlan": far}]
        return {"ends": ends, "demand": 1, "path": [*"sat"]}

    data = network("sat", "sbt") | {
        "hosts": {"h1": {"switch": "s"}, "h2": {"switch": "t"}},
        "circuits": {"one": circuit(100, 200), "range": circuit("10-20", "10-20")},
    }
    lab, controller, api = start(data, PATIENT)
    for host, vlan, address in (
        *(("h1", 100, "192.168.1.1"), ("h2", 200, "192.168.1.2")),
        *(("h1", 15, "192.168.2.1"), ("h2", 15, "192.168.2.2")),
    ):
        add_vlan(lab, host, vlan, address)

    # A range adds a second tag. At Linux's usual MTU that drops full frames, as `check` says.
    eventually(lambda: {link["mtu"] for link in api.get("/v1/links")} == {1500}, LONG)
    checked = run("check", HITLESS_URL=controller.url)
    assert checked.returncode == 1 and "needs 1504 for range" in checked.stdout
    assert full_size_pings(lab, "h1", "192.168.1.2", 10) == 10
    assert full_size_pings(lab, "h1", "192.168.2.2", 10) == 0
    for link in ("sa", "at", "sb", "bt"):
        impairments.set_mtu(lab, tuple(link), 1504)
    eventually(lambda: run("check", HITLESS_URL=controller.url).returncode == 0, LONG)

    with ThreadPoolExecutor() as pool:
        targets = "192.168.1.2", "192.168.2.2"
        pings = [pool.submit(full_size_pings, lab, "h1", target, 300) for target in targets]
        reroutes = 0
        while not all(own.done() for own in pings):
            middle = "ba"[reroutes % 2]
            assert api.reroute(via(one=middle, range=middle))["state"] == "done"
            reroutes += 1
    print(f"\nFull frames, {reroutes} reroutes: {sum(p.result() for p in pings)} of 600 answered")
    assert [own.result() for own in pings] == [300, 300] and reroutes >= 2


def tcp_both_ways(demand):
    tcp = {"demand": demand, "match": {"ip_proto": 6}}
    return network("sat", "sbt", capacity=40) | {
        "hosts": {"h1": {"switch": "s"}, "h2": {"switch": "t"}},
        "flows": {
            "there": {"from": "h1", "to": "h2", "path": [*"sat"], **tcp},
            "back": {"from": "h2", "to": "h1", "path": [*"tas"], **tcp},
        },
    }


def remove_shaping(lab):
    """It would cut up each segment that the hosts have left whole."""
    for arc in lab.scenario.network.link:
        private.run("tc", "qdisc", "del", "dev", lab.interface(arc), "root")


@in_private
@pytest.mark.parametrize("demand", [1, 5])
def test_policed_tcp_comes_close_to_its_demand(start, demand):
    lab, _, api = start(tcp_both_ways(demand), "--police", PATIENT)
    remove_shaping(lab)
    eventually(lambda: api.get("/v1/flows/there")["policed"])
    share = impairments.tcp_rate(lab, "h1", "h2", 30) / (demand * 1e6)
    print(f"\nPoliced TCP got {share:.0%} of {demand} Mbit/s")
    assert 0.8 < share < 1.05 and not api.get("/v1/flows/there")["loss"]


@in_private
@pytest.mark.parametrize("offloads", ["on", "off", "off, then merged"])
def test_tcp_shows_no_false_loss_and_hides_no_real_one(start, offloads):
    lab, controller, api = start(tcp_both_ways(30), PATIENT)
    remove_shaping(lab)
    if offloads != "on":
        private.run("ethtool", "-K", lab.interface(("s", "a")), "tso", "off", "gso", "off")
    if offloads == "off, then merged":
        private.run("ethtool", "-K", lab.interface(("a", "t")), "tso", "off", "gso", "off")
        private.run("ethtool", "-K", lab.interface(("t", "a")), "gro", "on")
    on_host(lab, "h2", "iperf -s >/dev/null 2>&1 &")
    on_host(lab, "h1", "iperf -c 10.0.0.2 -b 10M -l 60K -t 600 >/dev/null 2>&1 &")
    eventually(lambda: api.get("/v1/flows/there")["loss"] == 0, LONG)
    time.sleep(60)
    sent, passed = (packets_of_there(lab, switch) for switch in "sa")
    print(f"\nOffloads {offloads}: s counted {sent:,} packets, and a {passed:,}")
    assert (passed > 2 * sent) == (offloads != "on")
    assert not [line for line in controller.messages if "loses" in line]
    private.run(
        "tc", "qdisc", "add", "dev", lab.interface(("a", "t")), "root", "netem", "loss", "8%"
    )
    eventually(lambda: [line for line in controller.messages if "a – t loses" in line], LONG)
    assert not [line for line in controller.messages if "a – s loses" in line]


def packets_of_there(lab, switch):
    listed = ofctl("dump-flows", lab.bridges[switch], "tcp,nw_dst=10.0.0.2")
    return int(re.search(r"n_packets=(\d+)", listed)[1])
