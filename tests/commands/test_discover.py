import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise

import yaml

import hitless
from hitless.formats.address import parse_address
from hitless.lab import simulation, wire
from hitless.lab.simulation import SimulatedNetwork
from hitless.lab.switch import SimulatedSwitch
from tests.support.rig import TOPOLOGIES


@contextmanager
def discovering():
    """Yield the address that `hitless discover` listens on, and a function for its result."""
    command = [sys.executable, "-m", "hitless", "discover", "--openflow=127.0.0.1:0"]
    with subprocess.Popen(
        [*command, "--quiet-for=2s"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as discover:
        address = parse_address(discover.stderr.readline().split()[-1])
        yield address, lambda: yaml.safe_load(discover.communicate(timeout=150)[0])


def test_discover_keeps_parallel_links():
    scenario = hitless.load_scenario(TOPOLOGIES / "circuits.yaml")
    with discovering() as (address, result), SimulatedNetwork(scenario, address, check=False):
        data = result()

    def cables(network):
        dpid = {name: switch.dpid for name, switch in network.switches.items()}
        return {frozenset(zip(map(dpid.get, x.ends), x.ports, strict=True)) for x in network.links}

    assert cables(hitless.load_scenario(data).network) == cables(scenario.network)
    assert [link["name"][-2:] for link in data["links"] if "name" in link] == ["-1", "-2"]


def test_a_switch_without_a_name_of_its_own_is_named_after_its_dpid(monkeypatch):
    # For each dpid, the name of the LOCAL port and the name that the switch should get.
    names = {
        1: (b"tap:", "s1"),
        2: (b"br0", "s2"),
        3: (b"br0", "s3"),
        4: (b"LOCAL", "s4"),
        5: (b"\xff\xfe", "s5"),
        6: (b"core", "core"),
        7: (b"s8", "s8"),
        8: (b"", "s8-2"),
        0xAB0000000001: (b"br0", "s0000ab0000000001"),
    }

    class SwitchWithLocalPort(SimulatedSwitch):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.ports[wire.LOCAL] = True

        def _port(self, number):
            if number != wire.LOCAL:
                return super()._port(number)
            port = wire.port(number, True, 0)
            return port[:16] + names[self.dpid][0].ljust(16, b"\0") + port[32:]

    monkeypatch.setattr(simulation, "SimulatedSwitch", SwitchWithLocalPort)
    switches = {f"n{dpid}": {"dpid": dpid} for dpid in names}
    links = [{"ends": list(ends), "capacity": 10} for ends in pairwise(switches)]
    scenario = hitless.load_scenario({"switches": switches, "links": links})
    with discovering() as (address, result), SimulatedNetwork(scenario, address, check=False):
        found = hitless.load_scenario(result()).network
    assert {switch.dpid: name for name, switch in found.switches.items()} == {
        dpid: expected for dpid, (_, expected) in names.items()
    }
