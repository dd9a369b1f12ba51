"""The record of outages, and the manual's steps for new hardware, with packets counted."""

import json
import re
import shlex
import signal

import pytest

from hitless.lab import private
from scripts import postgres
from scripts.benchmarks import availability
from tests.support.real import assert_no_loss, ofctl
from tests.support.rig import ROOT, eventually, network, run

pytestmark = pytest.mark.mininet


def test_the_record_agrees_with_the_packets_through_a_take_over(needs):
    needs(postgres.programs(), "PostgreSQL is not installed. Run: apt-get install postgresql")
    found = availability.measure(failures=2, restart_every=2)
    assert found.outages and found.worst < availability.TOLERANCE


def test_a_switch_is_replaced_and_a_link_recabled_under_traffic(start, tmp_path):
    def hitless(step):
        done = run(*shlex.split(steps[step]), "--url", controller.url)
        assert done.returncode == 0, done.stdout + done.stderr

    def reload():
        reloads = sum("reloaded" in line for line in controller.messages)
        (tmp_path / "net.json").write_text(json.dumps(data))
        controller.process.send_signal(signal.SIGHUP)
        eventually(lambda: sum("reloaded" in line for line in controller.messages) > reloads)

    manual = (ROOT / "docs/maintenance.md").read_text().partition("## Replacing a switch")[2]
    steps = re.findall(r"`hitless ((?:drain|check) .*?)`", manual)
    data = network("sat", "sbt", passing="sat")
    ends = [{"switch": switch, "port": 9} for switch in "sa"]
    data["circuits"] = {"local": {"ends": ends, "demand": 1, "path": [*"sa"], "mtu": 1400}}
    data["switches"] = {name: {"dpid": number} for number, name in enumerate("sabt", 1)}
    for number, link in enumerate(data["links"], 1):
        link["ports"] = [number, number]
    lab, controller, api = start(data)

    with lab.traffic() as losses:
        hitless(0)
        private.run("ovs-vsctl", "del-controller", lab.bridges["a"])
        ofctl("del-flows", lab.bridges["a"])
        new_dpid = "other-config:datapath-id=0000000000000077"
        private.run("ovs-vsctl", "set", "bridge", lab.bridges["a"], new_dpid)
        data["switches"]["a"]["dpid"] = 0x77
        reload()
        private.run("ovs-vsctl", "set-controller", lab.bridges["a"], f"tcp:{controller.openflow}")
        api.wait_until_ready()
        hitless(1)
        hitless(2)
    assert_no_loss({"passing": losses["passing"]})

    with lab.traffic() as losses:
        hitless(3)
        private.run("ovs-vsctl", "set", "interface", lab.interface(("s", "a")), "ofport_request=20")
        (link,) = (own for own in data["links"] if set(own["ends"]) == {"s", "a"})
        link["ports"][link["ends"].index("s")] = 20
        reload()
        eventually(lambda: {own["state"] for own in api.get("/v1/links")} == {"up"})
        hitless(4)
    assert_no_loss(losses)
    assert api.get("/v1/flows/passing")["path"] == [*"sat"]
    assert api.get("/v1/circuits/local")["path"] == [*"sa"]
