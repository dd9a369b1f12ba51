"""Untagged ends, ranges of VLANs, and ends that change."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hitless.lab.dataplane import Place
from hitless.model.match import VLAN_PRESENT
from hitless.rollout.rules.fragments import cover
from tests.support.rig import Clock, eventually, network
from tests.support.world import SPARE_PORT


def end(switch, port, vlan=None):
    return {"switch": switch, "port": port} | ({"vlan": vlan} if vlan else {})


def put(r, name, *ends):
    body = {"ends": [end(*each) for each in ends], "demand": 1}
    return r.api.send("PUT", f"/v1/circuits/{name}", body)


def comes_out(r, *start):
    last = (r.plane.walk(Place(*start), {}) or [None])[-1]
    return last if last and last.port not in r.scenario.network.arc_from[last.switch] else None


@given(st.integers(1, 4094), st.integers(1, 4094))
def test_a_range_takes_just_its_vlans_with_few_rules(one, other):
    vlans = set(range(min(one, other), max(one, other) + 1))
    masks = [match[0][1:] for match in cover(vlans)]
    taken = [v for v in range(4096) for value, mask in masks if (v | VLAN_PRESENT) & mask == value]
    assert taken == sorted(vlans) and len(masks) <= 22


def test_a_dry_run_warns_of_a_port_that_does_not_exist(virtual):
    r = virtual(
        network("sat") | {"circuits": {"c": {"ends": [end("s", 7), end("t", 7)], "demand": 1}}}
    )
    body = {"ends": [end("s", 7), end("t", 77)]}
    preview = r.api.call("PUT", "/v1/circuits/c?dry_run=true", body)
    assert preview["warnings"] == ["c will be down, as port 77 of t does not exist"]


def test_untagged_ranges_and_single_vlans_share_a_port(virtual):
    r = virtual(network("sat", "sbt"), "--audit=1s")
    assert put(r, "trunk", ("s", 11, "10-20"), ("t", 11, "10-20"))[0] == 201
    assert put(r, "native", ("s", 11, "untagged"), ("t", 12, 5))[0] == 201
    assert put(r, "one", ("s", 11, 21), ("t", 12, "untagged"))[0] == 201
    for taken in (20, "1-10", "untagged", None):
        assert put(r, "clash", ("s", 11, taken), ("t", 13, taken))[0] == 409
    assert put(r, "shifted", ("s", 14, "1-5"), ("t", 14, "2-6"))[0] == 422
    for path in ("sbt", "sat"):
        r.api.reroute({"trunk": list(path)})
        r.controller.stop(kill=True)
        r.controller.start()
        Clock.sleep(3)
        for vlan in range(1, 40):
            right = ("t", 11, (vlan, 7)) if 10 <= vlan <= 20 else None
            assert comes_out(r, "s", 11, (vlan, 7)) == (("t", 12, (7,)) if vlan == 21 else right)
        assert comes_out(r, "t", 11, (15,)) == ("s", 11, (15,))
        assert comes_out(r, "s", 11, ()) == ("t", 12, (5,))
    assert not [line for line in r.controller.messages if "repair" in line]
    r.api.call("DELETE", "/v1/circuits/trunk")
    assert not any(comes_out(r, "s", 11, (vlan,)) for vlan in range(10, 21))


@pytest.mark.parametrize("new", [(11, 6), (12, 5), (12, "untagged"), (12, None), (11, None)])
def test_an_end_changes_in_place_and_the_other_ends_frames_always_arrive(virtual, new):
    r = virtual(network("sat"), lag=0.01)
    put(r, "acme", ("s", 11, 5), ("t", 11, 5))
    tags = (new[1],) if isinstance(new[1], int) else ()
    seen, apply = set(), r.plane.set

    def watch(*change):
        apply(*change)
        seen.add(comes_out(r, "s", 11, (5,)))

    r.plane.set = watch
    assert put(r, "acme", ("s", 11, 5), ("t", *new))[0] == 200
    assert seen - {("t", 11, (5,))} == {("t", new[0], tags)}
    assert comes_out(r, "t", new[0], tags) == ("s", 11, (5,))
    assert comes_out(r, "t", 11, (5,)) == (("s", 11, (5, 5)) if new == (11, None) else None)
    assert put(r, "next", ("s", 13), ("t", 11, 5))[0] == (409 if new == (11, None) else 201)


def test_a_range_grows_and_shrinks_and_the_vlans_that_stay_always_arrive(virtual):
    r = virtual(network("sat"), lag=0.01)
    put(r, "trunk", ("s", 11, "10-20"), ("t", 11, "10-20"))
    seen, apply = set(), r.plane.set

    def watch(*change):
        apply(*change)
        seen.update(comes_out(r, "s", 11, (vlan,)) == ("t", 11, (vlan,)) for vlan in range(13, 19))

    r.plane.set = watch
    for first, last in ((8, 31), (13, 18), (13, 19)):
        assert put(r, "trunk", *((switch, 11, f"{first}-{last}") for switch in "st"))[0] == 200
        carried = [vlan for vlan in range(1, 40) if comes_out(r, "t", 11, (vlan,))]
        assert carried == list(range(first, last + 1))
    assert seen == {True}


def test_an_end_moves_to_another_switch_only_if_it_fits_and_keeps_its_history(virtual):
    data = network("sat", "ab", "ac")
    data["links"][-1]["capacity"] = 0.5
    r = virtual(data)
    put(r, "acme", ("s", 11, 5), ("t", 11, 5))
    assert put(r, "acme", ("s", 11, 5), ("c", 11, 5))[0] == 409
    assert comes_out(r, "s", 11, (5,)) == ("t", 11, (5,))
    assert put(r, "acme", ("s", 11, 5), ("b", 11, 6))[0] == 200
    assert comes_out(r, "s", 11, (5,)) == ("b", 11, (6,)) and not comes_out(r, "t", 11, (5,))
    kinds = [event["kind"] for event in r.api.get("/v1/events?flow=acme")]
    assert [kind for kind in kinds if kind not in ("down", "up")] == ["put", "install", "put"]


OLD_ENDS, NEW_ENDS = (
    (("s", SPARE_PORT, 5), ("t", SPARE_PORT, 5)),
    (("s", SPARE_PORT, 5), ("x", SPARE_PORT, 6)),
)


def assert_between(r, ends, former):
    assert r.flow("acme")["ends"] == [end(*each) for each in ends]
    assert r.flow("acme")["state"] == "installed"
    for (*near, vlan), (*far, far_vlan) in (ends, ends[::-1]):
        assert comes_out(r, *near, (vlan,)) == (*far, (far_vlan,))
    for *place, vlan in set(former) - set(ends):
        assert not comes_out(r, *place, (vlan,))


@pytest.mark.parametrize("room", [0, 1], ids=["full", "room for one rule"])
def test_a_circuit_is_put_back_if_its_new_end_refuses_it(virtual, room):
    r = virtual(network("sat", "ax"))
    put(r, "acme", *OLD_ENDS)
    taken = []

    def refuse(mod):
        if mod.port and mod.match not in taken and len(taken) < room:
            taken.append(mod.match)
        return bool(mod.port) and mod.match not in taken

    r.switches["x"].refuse = refuse
    status, refusal = put(r, "acme", *NEW_ENDS)
    assert status == 409 and "switch x refused" in refusal["detail"]
    assert_between(r, OLD_ENDS, NEW_ENDS)


def test_a_circuit_is_put_back_if_its_new_tags_cannot_be_guarded(virtual):
    r = virtual(network("sat", "ax"))
    put(r, "acme", *OLD_ENDS)
    r.switches["x"].refuses = "new"
    assert put(r, "acme", *NEW_ENDS)[0] == 409
    assert_between(r, OLD_ENDS, NEW_ENDS)


def test_a_circuit_stays_untouched_if_its_new_end_is_away(virtual):
    r = virtual(network("sat", "ax"))
    put(r, "acme", *OLD_ENDS)
    r.unplug("x")
    changes = r.plane.changes
    body = {"ends": [end(*each) for each in NEW_ENDS], "path": list("sax")}
    status, refusal = r.api.send("PUT", "/v1/circuits/acme", body)
    assert status == 409 and "switch x is not connected" in refusal["detail"]
    assert r.plane.changes == changes


def test_a_circuit_is_put_back_if_a_stalled_change_of_its_ends_is_cancelled(virtual):
    r = virtual(network("sat", "ax"), "--timeout=1s")
    put(r, "acme", *OLD_ENDS)
    r.switches["x"].refuse = lambda mod: mod.port and setattr(r.switches["x"], "silent", True)
    status, job = put(r, "acme", *NEW_ENDS)
    assert (status, job["state"]) == (202, "stalled")
    assert put(r, "rival", ("t", SPARE_PORT, 5), ("a", SPARE_PORT, 5))[0] == 409
    r.api.call("POST", f"/v1/reroutes/{job['id']}/cancel")
    assert r.reaches(job["id"])["state"] == "rolled_back"
    Clock.sleep(2)
    assert_between(r, OLD_ENDS, NEW_ENDS)


@pytest.mark.parametrize("writes", range(1, 14))
def test_a_crash_at_any_point_of_a_change_of_ends_loses_no_circuit(virtual, writes):
    r = virtual(network("sat", "ax"), "--timeout=1s")
    put(r, "acme", *OLD_ENDS)
    write, count = r.controller.journal.write, itertools.count(1)

    def write_and_crash(batch):
        write(batch)
        if next(count) == writes:
            r.network.after(0, r.controller.stop)
            r.network.after(0.1, r.controller.start)

    r.controller.journal.write = write_and_crash
    put(r, "acme", *NEW_ENDS)
    Clock.sleep(3)
    assert_between(r, NEW_ENDS, OLD_ENDS)


@pytest.mark.parametrize(
    ("far", "tags"), [(("t", 5), (5,)), (("t", "untagged"), ()), (("s", 5), (5,))]
)
def test_a_frame_on_vlan_0_is_untagged_and_hides_no_other_tag(virtual, far, tags):
    ends = [end("s", 7, "untagged"), end(far[0], 8, far[1])]
    circuit = {"ends": ends, "demand": 1, "protect": True, "police": True}
    r = virtual(network("sat", "sbt") | {"circuits": {"c": circuit}})
    for path in ("sat", "sbt") if far[0] == "t" else ("s",):
        assert r.api.reroute({"c": [*path]})["state"] == "done"
        assert comes_out(r, "s", 7, (0,)) == comes_out(r, "s", 7, ()) == (far[0], 8, tags)
    assert eventually(lambda: r.flow("c")["measured"]) == pytest.approx(1, rel=0.1)
    assert not [line for line in r.controller.messages if "repair" in line]
    r.plane.leaving |= {"c", "c:back"}
    r.api.call("DELETE", "/v1/circuits/c")
    assert comes_out(r, "s", 7, (0,)) is None and r.switch("s")["leftovers"] == []
