"""Real Open vSwitch, under traffic. Each test runs in namespaces of its own: see conftest."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import pytest
import yaml

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.lab import private
from hitless.lab.emulation import Emulation
from hitless.planning.paper.blocks import split
from hitless.rollout.intent.jobs import ENDED
from scripts.benchmarks.workloads import backbone, topology
from tests.commands.test_discover import discovering
from tests.support.certificates import issue
from tests.support.real import assert_no_loss, assert_rules, ofctl, state_of
from tests.support.rig import FIVE, NEW, OLD, TOPOLOGIES, eventually, fan, run, via

pytestmark = pytest.mark.mininet


def test_forty_times_there_and_back_loses_nothing_where_all_at_once_does():
    """On a fast machine, all at once can get through twenty reroutes by luck."""
    done = run("emulate", FIVE, "--repeat=40", "--compare", "--json")
    report = json.loads(done.stdout)
    ours = report["hitless"]
    assert (done.returncode, ours["reroutes"], ours["rounds"], ours["lost"]) == (0, 80, [4], 0)
    assert (
        ours["sent"] > 2000
        and report["timer"]["reroutes"] == 80
        and report["all_at_once"]["lost"] > 0
    )


def test_a_refusal_a_cut_connection_and_kill_9_each_lose_nothing(start):
    lab, controller, api = start(FIVE, "--settle=100ms")
    ofctl("add-flow", "u", "cookie=7,priority=1,dl_type=0x9999,actions=drop")

    def in_round(paths, number):
        name = api.call("POST", "/v1/reroutes", {"paths": paths})["id"]
        eventually(lambda: api.get(f"/v1/reroutes/{name}")["round"] >= number)
        return name

    with lab.traffic() as losses:
        full = ["--id=@t", "create", "flow_table", "flow_limit=3", "overflow_policy=refuse"]
        private.run("ovs-vsctl", "--", *full, "--", "set", "bridge", "w", "flow_tables=0=@t")
        record = api.reroute(NEW)
        assert record["state"] == "rolled_back" and "switch w refused" in record["reason"]
        assert_rules(lab, OLD)
        private.run("ovs-vsctl", "clear", "bridge", "w", "flow_tables")

        name = in_round(NEW, 1)
        private.run("ovs-vsctl", "set", "controller", "w", 'target="tcp:127.0.0.1:1"')
        eventually(lambda: state_of(api, name) == "stalled")
        private.run("ovs-vsctl", "set", "controller", "w", f'target="tcp:{controller.openflow}"')
        eventually(lambda: state_of(api, name) == "done")
        assert_rules(lab, NEW)

        name = in_round(OLD, 2)
        controller.stop(kill=True)
        controller.start()
        eventually(lambda: state_of(api, name) == "done")
    assert_no_loss(losses)
    assert_rules(lab, OLD)
    assert "cookie=0x7," in ofctl("dump-flows", "u")


def test_a_frozen_emulator_is_not_counted_as_loss(start):
    lab, _, _ = start(FIVE)
    switch = int((lab.folder / "ovs-vswitchd.pid").read_text())
    with lab.traffic() as losses:
        os.kill(switch, signal.SIGSTOP)
        time.sleep(0.5)
        os.kill(switch, signal.SIGCONT)
    assert_no_loss(losses)


def test_ping_works_and_a_tcp_transfer_survives_reroutes(start):
    lab, _, api = start(TOPOLOGIES / "ping.yaml")
    h1, h2 = lab.net["h1"], lab.net["h2"]
    assert " 0% packet loss" in h1.cmd("ping -c 2 -i 0.2 10.0.0.2")
    receive = (
        "import socket; s = socket.create_server(('', 5000)); print(flush=True); "
        "print(s.accept()[0].makefile('rb').read() == bytes(range(256)) * 20000)"
    )
    send = (
        "import socket; socket.create_connection(('10.0.0.2', "
        "5000)).sendall(bytes(range(256)) * 20000)"
    )
    server = h2.popen([sys.executable, "-c", receive])
    server.stdout.readline()
    h1.popen([sys.executable, "-c", send])
    ends, turns = [lab.scenario.reroute, {n: f.path for n, f in lab.scenario.flows.items()}], 0
    while server.poll() is None and turns < 200:
        assert api.reroute(ends[turns % 2])["state"] == "done"
        turns += 1
    assert turns > 2 and server.communicate(timeout=1)[0].strip() == b"True"


def test_fifty_flows_some_with_cycles_lose_nothing(start):
    lab, _, api = start(backbone(topology("sndlib/polska"), 50, 0.3, seed=3))
    scenario = lab.scenario
    assert (
        sum(bool(split(move)[1]) for move in scenario.traffic.problem(scenario.reroute).moves) >= 2
    )
    with lab.traffic() as losses:
        for paths in (scenario.reroute, {name: flow.path for name, flow in scenario.flows.items()}):
            record = api.reroute(paths, time_limit=120)
            assert (record["state"], record["plan"]["status"]) == ("done", "optimal")
            assert_rules(lab, paths)
    assert_no_loss(losses)


def test_every_link_of_abilene_is_drained_and_restored_without_loss(start):
    lab, _, api = start(TOPOLOGIES / "abilene.yaml")
    drained = 0
    with lab.traffic() as losses:
        for link in lab.scenario.network.links:
            status, record = api.send("POST", "/v1/drains?wait=true", {"links": [link.ends]})
            if status == 409:
                assert record["plan"]["status"] == "infeasible"
                continue
            drained += record["state"] == "done"
            assert not any(set(link.arcs) & set(pairwise(f["path"])) for f in api.get("/v1/flows"))
            assert (
                api.call("DELETE", f"/v1/drains/{record['id']}?restore=true&wait=true")["state"]
                == "done"
            )
    print(f"{drained} links drained")
    assert drained >= 10
    assert_no_loss(losses)
    assert_rules(lab, {name: flow.path for name, flow in lab.scenario.flows.items()})


def test_the_swap_loses_nothing_by_a_detour_and_the_prompt_works():
    command = [
        sys.executable,
        "-m",
        "hitless",
        "emulate",
        TOPOLOGIES / "swap.yaml",
        "--detours",
        "--repeat=3",
        "--cli",
    ]
    done = subprocess.run(
        command, input="sh hitless status\nexit\n", capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"Hitless +6 +5 +\d{4,} +0\n", done.stdout) and "in sync" in done.stdout


def test_healing_brings_a_cut_links_flows_back_and_spares_the_rest(start):
    data = fan({"hurt": ("a", 4), "spared": ("b", 4), "tagged": ("b", 1)}, capacity=10)
    data["flows"]["tagged"]["match"] = {"dl_vlan": 9, "ipv6_dst": "2001:db8::/32", "tcp_dst": 80}
    lab, _, api = start(data, "--heal")
    with lab.traffic() as losses:
        lab.set_link(("s", "a"), False)
        eventually(lambda: [r for r in api.get("/v1/reroutes") if r["state"] in ENDED])
    hurt = losses.pop("hurt")
    assert 0 < hurt.lost < hurt.sent
    assert_no_loss(losses)
    assert api.get("/v1/flows/hurt")["path"] != via(hurt="a")["hurt"]


def test_openflow_over_tls_admits_only_switches_with_our_certificate(start, tmp_path):
    ours, theirs = issue(tmp_path, "ours"), issue(tmp_path, "theirs")
    cert, key = issue(tmp_path, "controller", ours)
    lab, controller, api = start(
        FIVE,
        f"--openflow-cert={cert}",
        f"--openflow-key={key}",
        f"--openflow-ca={ours[0]}",
        connect=False,
    )

    def present(name, authority):
        cert, key = issue(tmp_path, name, authority)
        private.run("ovs-vsctl", "set-ssl", str(key), str(cert), str(ours[0]))

    present("impostor", theirs)
    lab.connect(f"ssl:{controller.openflow}")
    eventually(lambda: any("CERTIFICATE_VERIFY_FAILED" in line for line in controller.messages))
    assert not any(switch["connected"] for switch in api.get("/v1/switches"))
    present("switch", ours)
    api.wait_until_ready()
    assert api.reroute(NEW)["state"] == "done"
    assert_rules(lab, NEW)


def mn(*options, **environment):
    """Stock `mn`, kept from the real /tmp, which it cleans, and from the kernel's settings."""
    script = (
        'mount --bind "$0" /mnt && mount -t tmpfs none /tmp && '
        'mount --bind -o ro /proc/sys /proc/sys && exec mn "$@"'
    )
    switch = "--switch=ovs,datapath=user,protocols=OpenFlow13"
    folder = dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR"), "/mnt")
    command = ["unshare", "--mount", "sh", "-c", script, os.environ["OVS_RUNDIR"], switch, *options]
    pipe = subprocess.PIPE
    return subprocess.Popen(
        command,
        cwd="/",
        stdin=pipe,
        stdout=pipe,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | folder | environment,
    )


@pytest.mark.parametrize(("shape", "counts"), [("tree,2,3", (4, 3, 9)), ("torus,3,3", (9, 18, 9))])
def test_discover_maps_stock_topologies(shape, counts):
    private.start_open_vswitch()
    command = [sys.executable, "-m", "hitless", "discover", "--quiet-for=4s"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as discover:
        discover.stderr.readline()
        network = mn(f"--topo={shape}", "--controller=remote,ip=127.0.0.1,port=6653")
        # Enough rounds of pings that every host is still asking once the switches have connected.
        print("pingall 0.01\n" * 100, file=network.stdin, flush=True)
        data = yaml.safe_load(discover.communicate(timeout=150)[0])
    assert (len(data["switches"]), len(data["links"]), len(data["hosts"])) == counts
    assert {host["ip"] for host in data["hosts"].values()} == {f"10.0.0.{n + 1}" for n in range(9)}
    assert set(hitless.load_scenario(data).network.capacity.values()) == {10**10}
    assert "cookie" not in ofctl("dump-flows", next(iter(data["switches"])))


def test_discover_finds_links_where_open_vswitch_runs_lldp_itself():
    link = {"ends": ["s1", "s2"], "ports": [3, 4]}
    lab = Emulation(hitless.load_scenario({"links": [link | {"capacity": 10}]}))
    for interface in ("s1-eth3", "s2-eth4"):
        private.run("ovs-vsctl", "set", "interface", interface, "lldp:enable=true")
    with discovering() as (address, result):
        lab.connect(f"tcp:{address}")
        data = result()
    assert data["links"] == [link | {"capacity": 10_000}]
    assert not data.get("hosts")
    assert "cookie" not in ofctl("dump-flows", "s1")


@pytest.mark.parametrize(
    ("shape", "file"), [("five-switches", FIVE), ("served", TOPOLOGIES / "ping.yaml")]
)
def test_the_custom_file_builds_what_the_controller_expects(tmp_path, shape, file):
    private.start_open_vswitch()
    with ControllerProcess(file, tmp_path / "state.db") as controller:
        remote = f"--controller=remote,ip=127.0.0.1,port={controller.openflow.port}"
        # A copy, as the checkout may be under /tmp, which `mn` is not shown.
        copy = Path(os.environ["OVS_RUNDIR"], "topo.py")
        copy.write_text((TOPOLOGIES / "mininet_topo.py").read_text())
        network = mn("--custom=/mnt/topo.py", f"--topo={shape}", remote, HITLESS_URL=controller.url)
        controller.client.wait_until_ready()
        assert controller.client.reroute(hitless.load_scenario(file).reroute)["state"] == "done"
        assert {link["state"] for link in controller.client.get("/v1/links")} == {"up"}
        output = network.communicate(
            "h1 ping -n -c 1 -W 2 10.0.0.2\nh1 ip neigh\nexit\n", timeout=60
        )[0]
    assert "lladdr 00:00:00:00:00:02" in output
    assert ("1 received" in output) == (shape == "served")
