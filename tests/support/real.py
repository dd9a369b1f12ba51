"""Looking at real Open vSwitch."""

import re

from hitless.lab import private
from hitless.model.match import FLOW_PRIORITY
from hitless.rollout.rules.entries import COOKIE
from hitless.rollout.rules.flows import actions_of
from hitless.rollout.rules.probes import ON_EVERY_SWITCH


def ofctl(*words):
    return private.run("ovs-ofctl", "-O", "OpenFlow13", *words)


def assert_rules(lab, paths):
    """Open vSwitch's own listing holds one rule a flow on each switch of its path, and no more."""
    scenario = lab.scenario
    ports = [
        actions_of(scenario.flows[n].on(tuple(path)), scenario.network) for n, path in paths.items()
    ]
    for switch, bridge in lab.bridges.items():
        listed = ofctl("--no-names", "dump-flows", bridge, f"cookie={COOKIE:#x}/-1")
        found = re.findall(rf"priority={FLOW_PRIORITY},\S+ actions=output:(\d+)", listed)
        assert sorted(map(int, found)) == sorted(p[switch] for p in ports if switch in p)
        assert len(re.findall(r"priority=(?!7,)", listed)) == len(found) + len(ON_EVERY_SWITCH)


def assert_no_loss(losses):
    assert min(loss.sent for loss in losses.values()) > 0
    lost = {name: loss for name, loss in losses.items() if loss.lost}
    assert not lost, lost
    assert not any(loss.strayed for loss in losses.values())


def state_of(api, name):
    return api.get(f"/v1/reroutes/{name}")["state"]
