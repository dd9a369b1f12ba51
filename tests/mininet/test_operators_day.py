"""docs/maintenance.md and circuits' ends on real Open vSwitch, with frames counted."""

import re
import shlex

import pytest

import hitless
from tests.mininet.test_real_circuits import arrivals, frame, with_hosts
from tests.support.real import assert_no_loss
from tests.support.rig import ROOT, eventually, network, run, scenario_data

pytestmark = pytest.mark.mininet


def send_also(lab, data, circuits):
    """Let the lab's traffic include circuits that the controller's file does not have."""
    whole = data | {"circuits": data.get("circuits", {}) | circuits}
    lab.scenario = hitless.load_scenario(whole)


def test_the_guide_loses_no_frame_through_a_window_a_restart_and_a_pulled_cable(start):
    guide = re.findall(r"```sh\nhitless (.*)\n```", (ROOT / "docs/maintenance.md").read_text())
    add, book, look, finish, story = guide
    data, home = scenario_data("circuits"), ["s", "fw", "south", "v", "t"]
    lab, controller, api = start(data, "--heal", "--hold-down=1s")

    def say(command):
        done = run(*shlex.split(command), HITLESS_URL=controller.url)
        assert done.returncode == 0, done.stderr
        return done.stdout

    say(add)
    ends = api.get("/v1/circuits/campus")["ends"]
    send_also(lab, data, {"campus": {"ends": ends, "demand": 1, "path": home}})
    with lab.traffic() as losses:
        say(book.replace("02:00", "+20s"))
        controller.stop(kill=True)
        controller.start()
        eventually(lambda: api.get("/v1/windows")[0]["state"] == "ready", 120)
        assert "the work may begin" in say(look)
        lab.set_link(("fw", "south"), False)
        eventually(lambda: "down" in [link["state"] for link in api.get("/v1/links")])
        say(finish.replace("ID", api.get("/v1/windows")[0]["id"]))
        assert api.get("/v1/circuits/campus")["path"] != home
        lab.set_link(("fw", "south"), True)
        eventually(lambda: api.get("/v1/windows")[0]["state"] == "ended")
    assert_no_loss(losses)
    assert len(losses) == 6 and api.get("/v1/circuits/campus")["path"] == home
    assert re.search("add campus.*drain.*may begin.*is over.*reroute", say(story), re.DOTALL)


def test_untagged_ends_and_ranges_share_a_port_and_ends_change_under_traffic(start):
    data = with_hosts(network("sat"), a=("s", 11), b=("t", 11), c=("t", 12))
    data["circuits"] = {
        name: {"ends": [{"host": "a", "vlan": near}, {"host": host, "vlan": far}], "demand": 1}
        for name, near, host, far in (
            ("trunk", "10-20", "b", "10-20"),
            ("native", "untagged", "c", 5),
            ("one", 21, "c", "untagged"),
        )
    }
    lab, controller, api = start(data, "--audit=500ms")
    delivered = {
        ("a", frame(1, 10, 7)): ("b", frame(1, 10, 7)),
        ("b", frame(2, 20, size=1510)): ("a", frame(2, 20, size=1510)),
        ("a", frame(3)): ("c", frame(3, 5)),
        ("a", frame(4, 21)): ("c", frame(4)),
        ("c", frame(5)): ("a", frame(5, 21)),
        ("a", frame(10, 0)): ("c", frame(10, 5)),
    }
    # A second tag must not carry a frame from an untagged end into another circuit's VLAN.
    strays = [("a", frame(6, 9)), ("b", frame(7)), ("c", frame(8, 5, 15)), ("a", frame(9, 21, 5))]
    strays.append(("c", frame(11, 9, 0)))
    assert arrivals(lab, [*delivered, *strays]) == sorted(delivered.values())

    with lab.traffic() as losses:
        for vlans in ("2-20", "10-19", "9-13", "10-20") * 5:
            ends = [{"host": host, "vlan": vlans} for host in "ab"]
            api.call("PUT", "/v1/circuits/trunk", {"ends": ends})
    assert_no_loss(losses)
    ends = [{"host": "a", "vlan": 21}, {"host": "b", "vlan": 30}]
    api.call("PUT", "/v1/circuits/one", {"ends": ends})
    sent = [("a", frame(1, 21)), ("b", frame(2, 30)), ("c", frame(3))]
    assert arrivals(lab, sent) == [("a", frame(2, 21)), ("b", frame(1, 30))]
    assert not [line for line in controller.messages if "repair" in line]
