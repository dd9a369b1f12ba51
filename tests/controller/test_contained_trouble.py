"""Trouble with one flow, job or process stops no other, and a reload forgets no fault."""

import os
import resource
import sys

import pytest

from tests.support.rig import eventually, fan, network, via

# Python imports this at start-up. It makes one step of the engine fail for the flow called `bad`.
_SABOTAGE = """
import os, {module} as module
owner = module.{owner}
real = owner.{method}
def failing(self, name, *rest, **more):
    if name == "bad" and os.path.exists(os.environ["SABOTAGE"]):
        raise ZeroDivisionError("planted")
    return real(self, name, *rest, **more)
owner.{method} = failing
"""


def reload(r):
    r.reload()
    r.logged("reloaded")


def test_a_circuit_that_waits_on_a_drained_switch_stops_no_heal(virtual):
    def prepare(network):
        network.switches["x"].online = False

    data = network("sat", "sbt", "sx")
    data["circuits"] = {
        "local": {"ends": [{"switch": "x", "port": port} for port in (8, 9)], "demand": 1},
        "far": {"ends": [{"switch": s, "port": 9} for s in "st"], "demand": 1, "path": [*"sat"]},
    }
    r = virtual(data, "--heal", "--timeout=300ms", prepare=prepare, ready=False)
    assert r.api.call("POST", "/v1/drains?wait=true", {"switches": ["x"]})["state"] == "done"
    r.switches["x"].online = True
    eventually(lambda: r.switch("x")["in_sync"] and r.flow("far")["state"] == "installed", 10)
    r.cut("s", "a")
    eventually(lambda: r.flow("far")["path"] == [*"sbt"], 10)
    assert "x is drained" in r.flow("local")["reason"]
    r.api.wait_until_ready()


@pytest.mark.parametrize(
    ("module", "owner", "method"),
    [
        ("hitless.rollout.control.healing.affected", "Affected", "why"),
        ("hitless.rollout.control.healing.alternatives", "Alternatives", "path_for"),
        ("hitless.rollout.execute.schedule", "CompiledSchedule", "_compile"),
    ],
)
def test_whatever_one_flow_raises_the_others_heal_and_readyz_says_so(
    rig, tmp_path, module, owner, method
):
    planted = _SABOTAGE.format(module=module, owner=owner, method=method)
    (tmp_path / "sitecustomize.py").write_text(planted)
    flag, paths = tmp_path / "flag", [str(tmp_path), os.environ.get("PYTHONPATH", "")]
    flows = {"able": ("a", 1), "bad": ("a", 2), "good": ("a", 1)}  # The largest is tried first.
    r = rig(fan(flows), "--heal", PYTHONPATH=os.pathsep.join(paths), SABOTAGE=str(flag))
    flag.touch()
    r.cut("s", "a")
    eventually(lambda: all("a" not in r.flow(name)["path"] for name in ("able", "good")), 10)
    detail = eventually(
        lambda: "bad" in (d := r.api.send("GET", "/readyz")[1].get("detail", "")) and d
    )
    assert "ZeroDivisionError('planted')" in detail and r.flow("bad")["state"] == "down"
    flag.unlink()
    r.heals_off("bad", "a")
    r.controller.log[:] = [record for record in r.controller.log if "planted" not in str(record)]


def test_a_dark_flow_does_not_wait_for_a_hold_down(virtual):
    r = virtual(network("sat", "sbt", f="sat"), "--heal", "--hold-down=600s")
    r.cut("s", "b")
    r.cut("s", "a")
    eventually(lambda: r.flow("f")["state"] == "down")
    r.do(lambda: r.network.set_link(("s", "b"), True))
    eventually(lambda: r.flow("f")["path"] == [*"sbt"], 10)


def test_a_replaced_heals_late_rule_does_not_darken_the_healed_flow(virtual):
    """The first heal turns a and d at once. The slow a complies, and d refuses."""
    data = network("abdef", "ad", "df", "bf", f="abdef")
    for link in data["links"]:
        link["capacity"] = 1.5 if set(link["ends"]) == set("bf") else 100
    r, delivered = virtual(data, "--heal"), []
    real = r.plane.set

    def note(*change):
        real(*change)
        path = r.plane.paths["f"]
        delivered.append(path[-1] == "f" and "e" not in path)

    r.plane.set, r.switches["a"].lag, r.switches["d"].refuse = note, 0.5, lambda mod: mod.port
    r.cut("d", "e")
    r.comes_to({"f": [*"abf"]})
    assert "superseded" in [record["state"] for record in r.api.get("/v1/reroutes")]
    assert delivered == sorted(delivered)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_request_fails_if_no_planning_process_can_be_started(rig):
    r = rig(fan({"p": ("a", 1)}))
    pid, body = r.controller.process.pid, {"paths": via(p="b"), "method": "exact"}
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    # There is room for our connections, and not for a process's three pipes.
    in_use = max(map(int, os.listdir(f"/proc/{pid}/fd")))
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (in_use + 3, limits[1]))
    record = r.api.call("POST", "/v1/reroutes?wait=true", body)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert record["state"] == "failed" and "no planning process can be started" in record["reason"]
    assert r.api.reroute(**body)["state"] == "done"


def test_a_reload_keeps_silent_links_and_hold_downs(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal", "--timeout=1s", "--hold-down=600s")
    r.cut("s", "b")
    r.do(lambda: r.plane.dead.add(("s", "c")))
    eventually(lambda: r.link("s", "c")["state"] == "silent")
    r.do(lambda: r.network.set_link(("s", "b"), True))
    eventually(lambda: r.link("s", "b")["state"] == "up")
    reload(r)
    assert r.link("s", "c")["state"] == "silent"
    assert r.api.call("POST", "/v1/drains?dry_run=true", {"switches": ["a"]})["paths"] == via(p="d")
    r.do(r.plane.dead.clear)
    eventually(lambda: r.link("s", "c")["state"] == "up")


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_reload_while_the_state_cannot_be_written_removes_no_rule(rig):
    r = rig(fan({"p": ("a", 1)}))
    r.unplug("d")
    assert r.api.call("PUT", "/v1/flows/q", {"demand": 1, "path": [*"sdt"]})["state"] == "stalled"
    eventually(lambda: r.switch("t")["in_sync"])
    pid, changes = r.controller.process.pid, r.plane.changes
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, limits[1]))
    reload(r)
    eventually(lambda: "cannot be written" in r.api.send("GET", "/readyz")[1]["detail"])
    eventually(lambda: all(r.switch(name)["in_sync"] for name in "sat"), 10)
    assert (r.plane.changes, r.flow("p")["state"]) == (changes, "installed")
    resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
    r.switches["d"].online = True
    eventually(lambda: r.flow("q")["state"] == "installed")
