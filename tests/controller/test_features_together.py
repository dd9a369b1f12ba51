"""Features that are used at the same time agree on where each flow is."""

import json

import pytest

from tests.controller.test_windows import becomes, book, booking
from tests.support.rig import Clock, eventually, fan, network, via


def circuit(demand, path, vlan=10, **more):
    ends = [{"switch": switch, "port": 9, "vlan": vlan} for switch in (path[0], path[-1])]
    return {"ends": ends, "demand": demand, "path": list(path), **more}


def on_its_bypass(virtual, *more_paths, options=(), **others):
    """The circuit acme of 60 is on s-t, which is cut. Its bypass is s-a-t."""
    data = network("st", "sat", *more_paths) | {"circuits": {"acme": circuit(60, "st"), **others}}
    r = virtual(data, "--protect", "--timeout=3s", "--hold-down=5s", *options)
    r.cut("s", "t")
    eventually(lambda: "bypass" in (r.flow("acme")["reason"] or ""))
    r.data = data
    return r


def metric(r, name):
    lines = r.api.send("GET", "/metrics")[1].splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(name))


def events(r):
    return [event["text"] for event in r.api.get("/v1/events?limit=200")]


# A bypass in use


def test_a_drain_of_a_bypass_in_use_is_refused_and_names_the_circuit(virtual):
    r = on_its_bypass(virtual)
    status, refusal = r.api.send("POST", "/v1/drains?wait=true", {"links": [["s", "a"]]})
    assert status == 409 and "acme has nowhere to go: it is on a bypass" in refusal["detail"]
    assert not r.link("s", "a")["drained"] and r.flow("acme")["state"] == "installed"


@pytest.mark.parametrize("elements", [{"links": [["s", "a"]]}, {"switches": ["a"]}])
def test_it_moves_the_circuit_if_there_is_another_path(virtual, elements):
    r = on_its_bypass(virtual, "sbct")
    assert r.api.call("POST", "/v1/drains?wait=true", elements)["state"] == "done"
    assert r.flow("acme")["carried_on"] == list(r.plane.paths["acme"]) == list("sbct")


def test_a_window_is_not_ready_while_a_bypass_carries_a_circuit_over_it(virtual):
    r = on_its_bypass(virtual)
    window = book(r, 1, 300)
    found = eventually(lambda: (own := r.api.get(window))["warning"] and own)
    assert found["state"] == "draining" and "acme" in found["warning"]
    r.network.set_link(("s", "t"), True)
    becomes(r, window, "ready", 200)
    assert r.flow("acme")["carried_on"] == list("st")


def test_carried_on_and_the_forecast_follow_the_packets(virtual):
    r = on_its_bypass(virtual)
    hit = {tuple(own["link"]): own["exposed"] for own in r.api.get("/v1/failures")["links"]}
    assert hit == {("s", "t"): [], ("a", "s"): ["acme"], ("a", "t"): ["acme"]}
    assert (r.flow("acme")["path"], r.flow("acme")["carried_on"]) == (list("st"), list("sat"))
    r.network.set_link(("s", "t"), True)
    Clock.sleep(2)
    assert r.flow("acme")["carried_on"] == list("sat") and "held down" in r.flow("acme")["reason"]
    eventually(lambda: r.flow("acme")["carried_on"] == list("st"))
    r.cut("s", "t")
    r.cut("a", "t")
    eventually(lambda: r.flow("acme")["state"] == "down")
    assert r.flow("acme")["carried_on"] is None


@pytest.mark.parametrize(("name", "demand"), [("other", 90), ("acme", 80)])
def test_a_reload_refuses_what_a_put_refuses(virtual, name, demand):
    r = on_its_bypass(virtual, other=circuit(30, "sat", vlan=11, protect=False))
    status, refusal = r.api.send("PUT", f"/v1/circuits/{name}", {"demand": demand})
    assert status == 409 and "does not fit" in refusal["detail"]
    r.data["circuits"][name]["demand"] = demand
    r.file.write_text(json.dumps(r.data))
    r.reload()
    assert refusal["detail"] in r.logged("reload refused")[0]
    assert r.link("s", "a")["load"] == [90, 90]


def test_a_reload_does_not_lower_a_capacity_that_a_bypass_is_using(virtual):
    r = on_its_bypass(virtual)
    for link in r.data["links"]:
        link["capacity"] = 50 if "a" in link["ends"] else 100
    r.file.write_text(json.dumps(r.data))
    r.reload()
    assert "'acme' does not fit" in r.logged("reload refused")[0]


@pytest.mark.parametrize("are_ports_down", [True, False])
def test_a_circuit_whose_end_switch_has_gone_is_down(virtual, are_ports_down):
    data = network("st", "sat") | {"circuits": {"acme": circuit(60, "st")}}
    r = virtual(data, "--protect", "--timeout=3s")
    r.power_off("t")
    r.unplug("t")
    for neighbour in "sa" if are_ports_down else "":
        r.cut(neighbour, "t")
    Clock.sleep(0.5)
    assert r.flow("acme")["state"] == "down" and metric(r, "hitless_flows_bypassed") == 0


def test_people_see_a_circuit_once_and_by_its_own_name(virtual):
    r = on_its_bypass(virtual, options=["--heal"], other=circuit(1, "sat", vlan=11, protect=False))
    r.cut("s", "a")
    eventually(lambda: r.flow("other")["state"] == "down")
    Clock.sleep(1)
    assert metric(r, 'hitless_flows{state="down"}') == 2
    reasons = [job["reason"] or "" for job in r.api.get("/v1/reroutes")]
    assert not [text for text in events(r) + reasons + r.controller.messages if ":back" in text]


# Going home


def away(virtual, *options):
    r = virtual(fan({"p": ("a", 1), "far": ("c", 1)}), "--heal", "--hold-down=1s", *options)
    drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})
    r.api.call("DELETE", f"/v1/drains/{drain['id']}")
    return r


def swapped(virtual, *paths):
    """Each of two circuits of 60 is on the other's home."""
    circuits = {"p": circuit(60, "sat"), "q": circuit(60, "sbt", vlan=11)}
    r = virtual(network("sat", "sbt", "sct") | {"circuits": circuits})
    for switch in "abc":
        drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": [switch]})
        r.api.call("DELETE", f"/v1/drains/{drain['id']}")
    assert {name: r.flow(name)["path"] for name in "pq"} == via(p="b", q="a")
    return r


def test_a_revert_with_nobody_away_ends_at_once(virtual):
    r = virtual(network("st", "sat", p="st"), "--protect", "--timeout=3s")
    Clock.sleep(5)
    began = Clock.now()
    assert r.api.call("POST", "/v1/reverts?wait=true", {})["state"] == "done"
    assert Clock.now() - began < 0.1


def test_circuits_on_each_others_homes_swap_by_a_detour(virtual):
    r = swapped(virtual)
    status, refusal = r.api.send("POST", "/v1/reverts?wait=true", {})
    assert status == 409 and refusal["stranded"] == ["p", "q"] and "Deadlock" in refusal["detail"]
    assert r.api.call("POST", "/v1/reverts?wait=true", {"detours": True})["state"] == "done"
    assert {name: list(r.plane.paths[name]) for name in "pq"} == via(p="a", q="b")


def test_a_revert_says_who_stays_away_and_why(virtual):
    r = virtual(fan({"p": ("a", 1), "q": ("b", 1)}), "--heal", "--hold-down=1s")
    for name, switch in ("pa", "qb"):
        r.cut("s", switch)
        r.heals_off(name, switch)
    r.heals_off("p", "a", "b")
    status, refusal = r.api.send("POST", "/v1/reverts?wait=true", {})
    assert status == 409 and "p stays away, as the link s – a is down" in refusal["detail"]
    assert "q stays away, as the link s – b is down" in refusal["detail"]
    r.network.set_link(("s", "a"), True)
    Clock.sleep(2)
    preview = r.api.call("POST", "/v1/reverts?dry_run=true", {})
    record = r.api.call("POST", "/v1/reverts?wait=true", {})
    assert (record["state"], record["stranded"]) == ("done", ["q"])
    assert preview["warnings"] == [record["reason"]] and "q stays away" in record["reason"]
    assert r.paths()["p"] == list("sat")


def test_a_stalled_job_elsewhere_keeps_nobody_from_going_home(virtual):
    r = away(virtual, "--revert=2s")
    r.unplug("d")
    r.reaches(r.start(via(far="d")), "stalled")
    eventually(lambda: "a" in r.plane.paths["p"], 4)


def test_a_reload_restarts_no_clock(virtual):
    r = away(virtual, "--revert=6s")
    for _ in range(4):
        Clock.sleep(2)
        r.reload()
    assert "a" in r.plane.paths["p"]


# Windows


def test_cancelling_a_window_again_and_again_brings_its_flows_back(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--hold-down=1s")
    window = book(r, 1, 300)
    becomes(r, window, "ready")
    Clock.sleep(2)
    while r.api.send("DELETE", window)[0] == 200:
        pass
    r.comes_to(via(p="a"))


def test_a_window_ends_although_the_file_is_reloaded_more_often_than_the_hold_down(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--hold-down=5s")
    window = book(r, 1, 3)
    for _ in range(5):
        Clock.sleep(2)
        r.reload()
    assert r.api.get(window)["state"] == "ended"


def test_a_window_is_judged_without_the_jobs_that_are_under_way(virtual):
    data = network("sat", "sbt", "sct") | fan({"p": ("a", 60), "large": ("b", 60)})
    data["links"] = [link for link in data["links"] if "d" not in link["ends"]]
    r = virtual(data, lag=0.3)
    r.reaches(r.start(via(large="c")), "running")
    assert booking(r, 86_400, 90_000)[0] == 201


def test_a_link_that_is_being_worked_on_counts_as_repaired_after_its_window(virtual):
    r = virtual(network("sat", "sbt", p="sat"))
    becomes(r, book(r, 1, 300), "ready")
    r.cut("s", "a")
    eventually(lambda: r.link("s", "a")["state"] == "down")
    assert booking(r, 200, 400, links=[["s", "b"]])[0] == 409
    assert booking(r, 86_400, 90_000, links=[["s", "b"]])[0] == 201
    assert booking(r, 96_400, 99_000)[0] == 201


def test_the_history_says_which_flows_of_a_window_have_not_returned(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--hold-down=1s")
    window = book(r, 1, 20)
    becomes(r, window, "ready")
    r.cut("a", "t")
    becomes(r, window, "ended")
    assert "is ended, and p stays away, as the link a – t is down" in events(r)[0]


def test_the_flows_of_a_windows_superseded_drain_return(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--heal", "--hold-down=1s", "--timeout=1s")
    r.drop_at_next_rule("s")
    window = book(r, 1, 30)
    drain = eventually(lambda: r.api.get(window)["drain"])
    r.reaches(drain, "stalled")
    r.cut(r.record(drain)["paths"]["p"][1], "t")
    r.cut("a", "t")
    Clock.sleep(0.5)
    r.switches["s"].online = True
    assert r.reaches(drain)["state"] == "superseded"
    r.heals_off("p", "a")
    r.network.set_link(("a", "t"), True)
    becomes(r, window, "ended")
    assert r.paths() == via(p="a") and "its flows have returned" in events(r)[0]


# Jobs


def test_a_cancelled_put_leaves_the_meter_at_the_demand(virtual):
    r = virtual(fan({"p": ("a", 60)}), "--police", "--timeout=1s")
    flow = r.plane.watched["p"]
    r.drop_at_next_rule("b")
    status, record = r.api.send("PUT", "/v1/flows/p", {"demand": 30, "path": list("sbt")})
    assert (status, record["state"]) == (202, "stalled")
    r.api.call("POST", f"/v1/reroutes/{record['id']}/cancel")
    Clock.sleep(1)
    assert (
        r.flow("p")["demand"] == r.plane.meter_at("s", (flow.priority, flow.match))[1] / 1e6 == 60
    )


def test_a_job_does_not_wait_for_the_meter_of_a_flow_that_it_shares_no_link_with(virtual):
    r = virtual(network("sat", "xby", "xcy", p="sat", q="xby"), "--police")
    r.switches["s"].silent = True
    r.network.after(0.1, lambda: setattr(r, "job", r.start({"q": list("xcy")})))
    r.network.after(2, lambda: setattr(r, "state", r.record(r.job)["state"]))
    r.api.send("PUT", "/v1/flows/p", {"demand": 0.5})
    assert r.state == "done"


def test_cancelling_a_job_that_a_late_write_ends_is_no_error(virtual):
    r = virtual(fan({"p": ("a", 1)}), "--timeout=1s", lag=0.01)
    job = r.start(via(p="b"))
    Clock.sleep(0.01)
    r.network.db.execute("PRAGMA query_only = ON")
    Clock.sleep(0.2)
    r.cut("s", "b")
    Clock.sleep(0.1)
    status, refusal = r.api.send("POST", f"/v1/reroutes/{job}/cancel")
    assert status == 503 and "cannot be written" in refusal["detail"]
    r.network.db.execute("PRAGMA query_only = OFF")
    assert r.api.send("POST", f"/v1/reroutes/{job}/cancel?wait=true")[0] == 200
    r.comes_to(via(p="a"))


def test_a_heal_takes_a_new_flow_over_from_its_stalled_put(virtual):
    r = virtual(fan({}), "--heal", "--timeout=1s", "--hold-down=1s")
    r.unplug("a")
    record = r.api.send("PUT", "/v1/flows/p", {"demand": 1, "path": list("sat")})[1]
    ended = r.reaches(record["id"])
    assert ended["state"] == "superseded" and "a heal took over p" in ended["reason"]
    eventually(lambda: r.flow("p")["state"] == "installed")
    assert "a" not in r.flow("p")["path"]
