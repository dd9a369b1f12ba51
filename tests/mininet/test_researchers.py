"""A researcher's own schedule and own app, on real Open vSwitch."""

import json
import socket
import subprocess
import sys

import pytest

import hitless
from tests.support.real import assert_no_loss, ofctl
from tests.support.rig import FIVE, NEW, ROOT, eventually, run

pytestmark = pytest.mark.mininet


def test_own_rounds_lose_nothing_and_unsafe_ones_do(tmp_path):
    rounds = hitless.plan(hitless.load_scenario(FIVE), method="sequential").to_dict()["rounds"]
    file = tmp_path / "plan.json"
    file.write_text(json.dumps({"rounds": rounds}))
    report = json.loads(run("emulate", FIVE, "--schedule", file, "--json").stdout)["hitless"]
    assert (report["rounds"], report["lost"]) == ([8], 0) and report["sent"] > 100
    file.write_text(json.dumps({"rounds": rounds[::-1]}))
    done = run("emulate", FIVE, "--schedule", file, "--unsafe", "--json")
    assert done.returncode == 1 and json.loads(done.stdout)["unsafe"]["lost"] > 20


def test_a_reroute_goes_step_by_step_beside_another_app(start, tmp_path):
    lab, controller, api = start(FIVE, connect=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    log = tmp_path / "app.log"
    with log.open("w") as output:
        subprocess.Popen(
            [sys.executable, ROOT / "examples/beside_hitless.py", str(port)], stdout=output
        )
    lab.connect(f"tcp:{controller.openflow}", standbys=[f"tcp:127.0.0.1:{port}"])
    eventually(lambda: log.read_text().count("connected") == 5)
    api.wait_until_ready()
    with lab.traffic() as losses:
        record, rules = api.reroute(NEW, step=True), []
        while True:
            rules.append(ofctl("dump-flows", "v", "udp").count("priority"))
            if record["state"] != "paused":
                break
            record = api.call("POST", f"/v1/reroutes/{record['id']}/next?wait=true")
    assert_no_loss(losses)
    assert (record["state"], rules) == ("done", [2, 2, 2, 1])
    ofctl(
        "packet-out", "s", "in_port=1 packet=" + "02" * 12 + "9999" + "00" * 46 + " actions=table"
    )
    eventually(lambda: "type 0x9999" in log.read_text())
    assert "0x88b5" not in log.read_text() and "type 0x0800" not in log.read_text()
