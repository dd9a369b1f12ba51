"""The commands of docs/mininet.md, as they are written there."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from hitless.cli.client import Client
from hitless.lab import private
from tests.mininet.test_real_switches import mn
from tests.support.rig import ROOT, TOPOLOGIES, eventually, run

GUIDE = (ROOT / "docs/mininet.md").read_text()
MN, DISCOVER, SERVE, REROUTE, STEP = re.findall(r"```sh\n(?:sudo mn|hitless) (.*)\n```", GUIDE)
PINGALL, SERVER, CLIENT, DUMP = re.findall("mininet> (.*)", GUIDE)
CHECKSUMS = re.search("`(py .*)`", GUIDE)[1]


def answers(network, *commands):
    return network.communicate("\n".join([*commands, "exit\n"]), timeout=100)[0]


@pytest.mark.mininet
@pytest.mark.parametrize(
    ("shape", "first", "second", "detour"),
    [
        ("ring,4", "h1", "h2", REROUTE.partition("=")[2]),
        ("tree,2,2", "h1", "h4", None),
        ("torus,3,3", "h1x1", "h1x2", "s1x1,s2x1,s2x2,s1x2"),
    ],
)
def test_three_commands_lead_to_pingall_tcp_and_a_reroute(tmp_path, shape, first, second, detour):
    def named(command):
        return command.replace("h1", "\0").replace("h2", second).replace("\0", first)

    private.start_open_vswitch()
    shutil.copy(TOPOLOGIES / "ring.py", os.environ["OVS_RUNDIR"])
    options = shlex.split(MN.replace("topologies/", "/mnt/").replace("ring,4", shape))
    network = mn(*options)
    os.chdir(tmp_path)
    arguments, file = DISCOVER.split(" > ")
    found = run(*arguments.split(), HITLESS_QUIET_FOR="4s")
    Path(file).write_text(found.stdout)
    assert "# a virtual port's claim" in found.stdout and "--virtual-capacity" in found.stderr
    data, api = yaml.safe_load(found.stdout), Client("http://127.0.0.1:8080")
    if shape == "ring,4":
        data["hosts"]["h1"]["mac"], data["hosts"]["h2"]["mac"] = (
            f"02:00:00:00:00:0{number}" for number in (1, 2)
        )
        Path(file).write_text(yaml.safe_dump(data))
    command = [sys.executable, "-m", "hitless", *SERVE.split(), "--state=state.db"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as controller:
        try:
            eventually(lambda: run("status").returncode == 0)
            api.wait_until_ready()
            if shape == "ring,4":  # The stale addresses are named, and are not given out.
                print("h1 ping -c 1 h2", file=network.stdin, flush=True)
                eventually(lambda: run("status").stdout.count("but the file gives") == 2)
            assert "Results: 0% dropped" in answers(network, PINGALL)

            eventually(lambda: api.send("GET", "/readyz")[0] != 200)
            network = mn(*options)  # Its hosts have other MACs.
            api.wait_until_ready()
            transfer = named(CLIENT).replace("-t 20", "-t 6 -b 5M")
            commands = CHECKSUMS, PINGALL, named(SERVER), "sh sleep 1", transfer
            print(*commands, sep="\n", file=network.stdin, flush=True)
            flow = f"/v1/flows/{first}-{second}"
            eventually(lambda: (api.get(flow)["measured"] or 0) > 1)
            if detour:
                assert run("reroute", f"{first}-{second}={detour}").returncode == 0
                assert api.get(flow)["path"] == detour.split(",")
            if shape == "ring,4":
                assert run(*STEP.split()).returncode == 0
                assert "actions=output" in private.run(*DUMP.split()[1:])
                while api.get("/v1/reroutes")[0]["state"] == "paused":
                    assert run("next").returncode == 0
                assert api.get(flow)["path"] == ["s1", "s2"]
            output = answers(network)
        finally:
            controller.terminate()
    assert "Results: 0% dropped" in output and re.search(r"[3-6]\.\d+ Mbits/sec", output), output
