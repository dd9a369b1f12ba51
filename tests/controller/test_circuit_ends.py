"""Untagged ends, ranges of VLANs, and ends that change."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hitless.lab.dataplane import Place
from hitless.model.match import VLAN_PRESENT
from hitless.rollout.rules.ranges import cover
from tests.support.rig import Clock, network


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
    assert len(r.api.get("/v1/events?flow=acme")) == 3
