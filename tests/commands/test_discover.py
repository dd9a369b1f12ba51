import subprocess
import sys

import yaml

import hitless
from hitless.formats.address import parse_address
from hitless.lab.simulation import SimulatedNetwork
from tests.support.rig import TOPOLOGIES


def test_discover_keeps_parallel_links():
    scenario = hitless.load_scenario(TOPOLOGIES / "circuits.yaml")
    command = [sys.executable, "-m", "hitless", "discover", "--openflow=127.0.0.1:0"]
    with subprocess.Popen(
        [*command, "--quiet-for=2s"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as discover:
        address = parse_address(discover.stderr.readline().split()[-1])
        with SimulatedNetwork(scenario, address, check=False):
            data = yaml.safe_load(discover.communicate(timeout=150)[0])

    def cables(network):
        dpid = {name: switch.dpid for name, switch in network.switches.items()}
        return {frozenset(zip(map(dpid.get, x.ends), x.ports, strict=True)) for x in network.links}

    assert cables(hitless.load_scenario(data).network) == cables(scenario.network)
    assert [link["name"][-2:] for link in data["links"] if "name" in link] == ["-1", "-2"]
