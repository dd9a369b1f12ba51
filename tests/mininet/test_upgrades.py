"""An earlier release is killed under traffic, and this one carries on from its state."""

import json
import time

import pytest

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.formats.times import timestamp_text
from hitless.lab.emulation import Emulation
from hitless.rollout.intent.jobs import ENDED
from scripts import postgres
from tests.support import releases
from tests.support.real import assert_no_loss, assert_rules, ofctl, state_of
from tests.support.rig import FIVE, NEW, OLD, eventually, network, scenario_data

pytestmark = pytest.mark.mininet


@pytest.fixture
def old_controller(tmp_path):
    if not all(map(releases.is_at_hand, (releases.FIRST, releases.SECOND, releases.THIRD))):
        pytest.skip("this checkout has no history")

    def start(commit, file, state, *options):
        controller = ControllerProcess(file, state)
        controller.environment["PYTHONPATH"] = str(releases.unpack(commit, tmp_path))
        controller.start(*options)
        return controller

    return start


def upgrade(controller):
    controller.stop(kill=True)
    del controller.environment["PYTHONPATH"]
    controller.start()


def test_from_format_1_in_mid_reroute(old_controller, tmp_path):
    lab = Emulation(hitless.load_scenario(FIVE))
    controller = old_controller(releases.FIRST, FIVE, tmp_path / "state.db", "--settle=1s")
    lab.connect(f"tcp:{controller.openflow}")
    api = controller.client
    api.wait_until_ready()
    assert "confirmation" not in api.get("/v1/switches")[0]
    with lab.traffic() as losses:
        first, *queued = (
            api.call("POST", "/v1/reroutes", {"paths": p})["id"] for p in (NEW, OLD, NEW)
        )
        eventually(lambda: api.get(f"/v1/reroutes/{first}")["round"] >= 2)
        upgrade(controller)
        eventually(lambda: state_of(api, queued[-1]) in ENDED)
    assert [state_of(api, name) for name in (first, *queued)] == ["done"] * 3
    assert {switch["confirmation"] for switch in api.get("/v1/switches")} == {"probes"}
    assert_no_loss(losses)
    assert_rules(lab, NEW)


@pytest.fixture(params=["sqlite", "postgresql"])
def new_state(request, tmp_path, needs):
    """Gives a state file, or a database on a server that ends with the test's namespaces."""
    if request.param == "sqlite":
        return lambda: tmp_path / "state.db"
    needs(postgres.programs(), "PostgreSQL is not installed. Run: apt-get install postgresql")
    return lambda: postgres.Server().__enter__().new_database()


def test_from_format_2_with_its_probe_rules_circuits_a_drain_and_a_stalled_reroute(
    old_controller, tmp_path, new_state
):
    data = scenario_data("circuits")
    data["circuits"]["acme"]["demand"] = data["circuits"]["zeta"]["demand"] = 1
    (file := tmp_path / "net.json").write_text(json.dumps(data))
    lab, state = Emulation(hitless.load_scenario(file)), new_state()
    controller = old_controller(releases.SECOND, file, state, "--heal", "--timeout=500ms")
    lab.connect(f"tcp:{controller.openflow}", {"w": 0})
    api = controller.client
    api.wait_until_ready()
    assert "0x88cc" in ofctl("dump-flows", "s")
    with lab.traffic() as losses:
        assert api.reroute({"zeta": [*"s", "fw", "v", "t"]})["state"] == "done"
        drain = api.call("POST", "/v1/drains?wait=true", {"links": ["south"]})["id"]
        tags = [circuit["tags"] for circuit in api.get("/v1/circuits")]
        lab.relays["w"].frozen = True
        stalled = api.call("POST", "/v1/reroutes?wait=true", {"paths": {"zeta": [*"swt"]}})
        assert stalled["state"] == "stalled"
        upgrade(controller)
        eventually(lambda: sum(s["in_sync"] for s in api.get("/v1/switches")) >= 3)
        lab.relays["w"].frozen = False
        eventually(lambda: state_of(api, stalled["id"]) in ENDED)
        api.wait_until_ready()
    assert_no_loss(losses)
    assert state_of(api, stalled["id"]) == "done"
    assert [circuit["tags"] for circuit in api.get("/v1/circuits")] == tags
    assert [(d["id"], d["links"]) for d in api.get("/v1/drains")] == [(drain, ["south"])]
    assert {link["state"] for link in api.get("/v1/links")} == {"up"}
    assert not any("0x88cc" in ofctl("dump-flows", bridge) for bridge in lab.bridges.values())


def test_from_format_5_in_mid_reroute_during_a_window_and_with_a_bypass_in_use(
    old_controller, tmp_path, new_state
):
    data = network("st", "sat", "sbt", "sct", "sdt", mover="sbt", evicted="sct")
    ends = [{"switch": switch, "port": 9, "vlan": 10} for switch in "st"]
    ends[0]["vlan"] = "untagged"  # It gains a rule for VLAN 0.
    circuit = {"ends": ends, "demand": 1, "path": [*"st"], "protect": True, "avoid": [*"bcd"]}
    data["circuits"], data["flows"]["evicted"]["avoid"] = {"acme": circuit}, [[*"st"], "a", "d"]
    (file := tmp_path / "net.json").write_text(json.dumps(data))
    lab, state = Emulation(hitless.load_scenario(file)), new_state()
    controller = old_controller(releases.THIRD, file, state, "--timeout=500ms", "--hold-down=1s")
    lab.connect(f"tcp:{controller.openflow}", {"d": 0})
    api = controller.client
    api.wait_until_ready()
    times = {"start": timestamp_text(time.time()), "end": timestamp_text(time.time() + 600)}
    window = "/v1/windows/" + api.call("POST", "/v1/windows", {"switches": ["c"], **times})["id"]
    eventually(lambda: api.get(window)["state"] == "ready")
    lab.set_link(("s", "t"), False)
    eventually(lambda: "on a bypass" in (api.get("/v1/circuits/acme")["reason"] or ""))
    time.sleep(0.1)  # The group has been acknowledged, and the datapath's cache follows.
    with lab.traffic() as losses:
        lab.relays["d"].frozen = True
        stalled = api.call("POST", "/v1/reroutes?wait=true", {"paths": {"mover": [*"sdt"]}})
        assert stalled["state"] == "stalled"
        upgrade(controller)
        eventually(lambda: sum(s["in_sync"] for s in api.get("/v1/switches")) >= 5)
        lab.relays["d"].frozen = False
        eventually(lambda: state_of(api, stalled["id"]) == "done")
        assert api.get("/v1/circuits/acme")["carried_on"] == [*"sat"]
        assert (api.get(window)["state"], api.get(window)["moved"]) == ("ready", ["evicted"])
        assert [drain["id"] for drain in api.get("/v1/drains")] == [api.get(window)["drain"]]
        api.call("DELETE", window)
        eventually(lambda: api.get(window)["state"] == "cancelled")
    assert_no_loss(losses)
    assert "in_port=9,dl_vlan=0 actions=set_field" in ofctl(
        "--no-names", "dump-flows", lab.bridges["s"]
    )
    assert api.get("/v1/flows/evicted")["carried_on"] == [*"sct"] and not api.get("/v1/drains")
