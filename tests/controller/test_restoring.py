"""A controller that finds the switches on other paths than its state says."""

from hitless.store.transfer import read_state, write_state
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, scenario_data, via


def restore(r, backup):
    r.controller.stop()
    write_state(r.state, backup, overwrite=True)
    r.controller.start()


def test_flows_go_back_to_the_backups_paths_by_a_schedule_even_if_a_switch_is_late(rig):
    r = rig(FIVE, queue=0.002)
    backup = read_state(r.state)[0]
    r.api.reroute(NEW)
    r.unplug("s")
    restore(r, backup)
    eventually(lambda: sum(s["connected"] for s in r.api.get("/v1/switches")) == 4)
    assert r.api.send("GET", "/readyz")[0] == 503
    r.switches["s"].online = True
    r.api.wait_until_ready()
    r.assert_on(OLD)
    (record,) = r.api.get("/v1/reroutes")
    assert (record["state"], record["plan"]["status"]) == ("done", "optimal")


def test_a_backup_from_the_middle_of_a_reroute_is_not_replayed_over_its_end(rig):
    r = rig(FIVE, "--timeout=60s", queue=0.002)
    r.switches["s"].silent = True
    name = r.start(NEW)
    eventually(lambda: r.record(name)["round"] == 2)
    backup = read_state(r.state)[0]
    r.switches["s"].silent = False
    r.reaches(name, "done")
    restore(r, backup)
    assert r.reaches(name)["state"] in ("done", "superseded")
    r.comes_to(NEW)
    r.api.wait_until_ready()
    r.assert_on(NEW)


def test_flows_with_no_safe_way_back_stay_where_they_are_and_the_state_says_so(rig):
    """They swapped by way of a third path, which is gone."""
    r = rig(fan({"p": ("a", 100), "q": ("b", 100)}))
    for step in (via(p="c"), via(q="a"), via(p="b")):
        r.api.reroute(step)
    r.controller.stop()
    r.state.unlink()
    for middle in "cd":
        r.cut("s", middle)
    r.controller.start()
    r.api.wait_until_ready()
    r.assert_on(via(p="b", q="a"))
    assert [record["state"] for record in r.api.get("/v1/reroutes")] == ["failed"]


def test_a_circuit_goes_back_from_a_parallel_link_both_ways(rig):
    r = rig(scenario_data("circuits"), queue=0.002)
    backup, before = read_state(r.state)[0], dict(r.plane.paths)
    assert r.api.reroute({"acme": ["s", "fw", "south", "v", "t"]})["state"] == "done"
    assert r.plane.paths != before
    restore(r, backup)
    r.api.wait_until_ready()
    assert r.plane.paths == before
    assert [record["state"] for record in r.api.get("/v1/reroutes")] == ["done"]
