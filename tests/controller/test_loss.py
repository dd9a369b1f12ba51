"""Packets that go missing while every probe gets through."""

import json
from random import Random

import pytest

from hitless.rollout.counters import gaps
from tests.support.rig import Clock, eventually, fan, network, run, via


def loss_of(r, name):
    return r.flow(name)["loss"]


def test_a_loss_of_one_percent_is_found_and_placed_within_15_seconds(virtual):
    r = virtual(network("sabt", "sct", p="sabt", q="sct", r="tbas"), prepare=send_at(8e6))
    eventually(lambda: loss_of(r, "p") == 0 == r.link("a", "b")["loss"])
    r.plane.losing["a", "b"] = 0.01
    assert eventually(lambda: loss_of(r, "p"), 15) == pytest.approx(0.01, rel=0.3)
    link = eventually(lambda: r.link("a", "b")["loss"] and r.link("a", "b"), 2)
    assert link["loss_cause"] == "link" and "(a → b) below its capacity" in link["reason"]
    assert "of its packets on the link a – b" in r.flow("p")["reason"]
    assert r.flow("p")["delivered"] == pytest.approx(7.92, abs=0.02)
    assert [loss_of(r, "q"), loss_of(r, "r"), r.link("s", "c")["loss"]] == [0, 0, 0]
    assert not (r.link("s", "a")["loss"] or r.link("b", "t")["loss"])
    metrics = r.api.get("/metrics")
    assert "hitless_flows_losing 1.0" in metrics and 'link_loss_ratio{from="a"' in metrics
    assert r.logged("flow p loses") and r.logged("link a – b loses")
    r.plane.losing.clear()
    eventually(lambda: loss_of(r, "p") == 0 == r.link("a", "b")["loss"], 45)


def test_one_stale_reading_does_not_hide_a_small_loss_that_follows(virtual):
    r = virtual(network("sat", p="sat"), prepare=send_at(8e6))
    eventually(lambda: loss_of(r, "p") == 0)
    counts = r.switches["t"].counts
    real, stale = counts.of_rule, [True]

    def of_rule(key, now):
        packets, octets = real(key, now)
        return packets - (500 if stale and stale.pop() else 0), octets

    counts.of_rule = of_rule
    Clock.sleep(30)
    r.plane.losing["a", "t"] = 0.01
    assert eventually(lambda: loss_of(r, "p"), 15) == pytest.approx(0.01, rel=0.3)


def send_at(rate):
    return lambda world: world.plane.sending.update(dict.fromkeys(world.plane.watched, rate))


def test_an_overloaded_link_is_told_apart_and_no_heal_follows(virtual):
    r = virtual(fan({"p": ("a", 10)}), "--heal", prepare=send_at(125e6))
    r.plane.losing["s", "a"] = 0.2
    assert eventually(lambda: r.link("s", "a")["loss_cause"], 15) == "overload"
    assert "is overloaded, and loses 20%" in r.link("s", "a")["reason"]
    assert r.api.get("/v1/reroutes") == []


def test_new_paths_avoid_a_lossy_link_and_a_heal_leaves_it_for_good(virtual):
    r = virtual(network("sat", "sbct", p="sat"), "--heal")
    r.plane.losing["a", "t"] = 0.3
    r.comes_to({"p": [*"sbct"]})
    body = {"from": "s", "to": "t", "demand": 0}
    assert r.api.call("PUT", "/v1/flows/new", body)["path"] == [*"sbct"]
    (warning,) = r.api.call("POST", "/v1/plans", {"paths": via(p="a")})["warnings"]
    assert "the link a – t loses 30%" in warning
    # With both ways lossy there is nothing to gain, so the flow stays.
    r.plane.losing["b", "c"] = 0.1
    Clock.sleep(90)
    moves = [record for record in r.api.get("/v1/reroutes") if record["state"] == "done"]
    assert len(moves) == 1 and loss_of(r, "p") == pytest.approx(0.1, rel=0.1)
    assert r.api.call("PUT", "/v1/flows/last-resort", body)["state"] == "installed"


def test_hundreds_of_flows_on_a_lossy_link_are_all_reported(virtual):
    r = virtual(fan({f"f{number}": ("ab"[number % 2], 0.4) for number in range(200)}))
    r.plane.losing["a", "t"] = 0.1
    Clock.sleep(15)
    losing = {flow["name"] for flow in r.api.get("/v1/flows") if flow["loss"]}
    assert losing == {f"f{number}" for number in range(0, 200, 2)}


def test_reroutes_restarts_and_repairs_are_no_loss(virtual):
    r = virtual(fan({"p": ("a", 50)}), "--audit=1s")
    for turn in range(12):
        r.api.reroute(via(p="ba"[turn % 2]))
        if turn % 4 == 1:
            r.controller.stop()
            r.controller.start()
        if turn % 4 == 2:
            r.reload()
        Clock.sleep(turn * 0.7)
        assert not loss_of(r, "p")
    assert not [line for line in r.controller.messages if "loses" in line]
    eventually(lambda: loss_of(r, "p") == 0)


def readings(rng, seconds, loss=0.0, burst=1, rate=100, is_one_switch=True):
    """Counters renewed twice a second. The queue between them is served a fifth faster."""
    sweeps = [(rng.random(), 0.5 + rng.random() / 1000) for _ in range(2)]
    period, now, samples = burst / rate, 0.0, []

    def last_sweep(number):
        start, every = sweeps[0 if is_one_switch else number]
        return now - (now - start) % every + 10

    def queued(at):
        return max(burst - 1.2 * rate * (at % period), 0)

    while (now := now + rng.uniform(0.36, 0.84)) < seconds:
        first, last = last_sweep(0), last_sweep(1)
        arrived = (last // period * burst - queued(last)) * (1 - loss)
        delay = queued(now + 10) / (1.2 * rate) + rng.random() / 500
        samples.append(gaps.Sample(now, int(first // period * burst), int(arrived), delay))
        yield samples[-gaps.MOST_SAMPLES :]


@pytest.mark.parametrize("is_one_switch", [True, False])
@pytest.mark.parametrize("burst", [1, 20, 49, 50, 51, 55, 100, 103])
def test_bursts_and_stale_counters_feign_no_loss(burst, is_one_switch):
    for seed in range(20):
        series = readings(Random(seed), 40, burst=burst, is_one_switch=is_one_switch)
        assert not any(map(gaps.lost_share, series)), seed


@pytest.mark.parametrize(
    ("loss", "seconds", "conditions"),
    [(0.01, 11, {"rate": 1000}), (0.3, 20, {"burst": 55}), (0.3, 20, {"is_one_switch": False})],
)
def test_a_loss_shows_through_that_noise(loss, seconds, conditions):
    for seed in range(20):
        shares = map(gaps.lost_share, readings(Random(seed), seconds, loss, **conditions))
        assert next(filter(None, shares), 0) == pytest.approx(loss, rel=0.4), seed


def test_a_loss_that_has_just_begun_is_not_understated():
    lost = [0, 0, 0, 1, 1, 1, 2, 2, 2, 602, 902, 1202]
    samples = [gaps.Sample(at, 1000 * at, 1000 * at - gap, None) for at, gap in enumerate(lost)]
    assert gaps.lost_share(samples) == pytest.approx(0.3)


def test_a_trace_shows_each_hop_and_marks_the_first_that_loses(rig):
    data = network("sabt", **{"p": "sabt", "p/q": "sab", "p/q/trace": "bt"})
    r = rig(data, prepare=send_at(8e6))
    r.plane.losing |= {("a", "b"): 0.25, ("b", "t"): 0.5}
    text = run("trace", "p", HITLESS_URL=r.controller.url).stdout
    assert "* Packets first go missing after a, on the link a – b." in text
    assert (
        text.count("priority=") == 4 and "actions=output:" in text and len(text.splitlines()) < 24
    )
    hops = json.loads(run("trace", "p", "--json", HITLESS_URL=r.controller.url).stdout)["hops"]
    assert [hop["rate"] for hop in hops] == pytest.approx([8, 8, 6, 3], rel=0.1)
    assert [hop["loss"] for hop in hops[:3]] == pytest.approx([0, 0.25, 0.5], rel=0.1)
    assert [hop["out_port"] for hop in hops[:3]] == [
        r.link(*e)["ports"][0] for e in ("sa", "ab", "bt")
    ]
    assert "loses 25% of its packets (a → b)" in run("status", HITLESS_URL=r.controller.url).stdout
    assert r.flow("p/q/trace")["path"] == [*"bt"]
    assert run("trace", "nobody", HITLESS_URL=r.controller.url).returncode == 2


def test_a_trace_of_a_circuit_has_both_directions_and_the_delay_of_their_queues(virtual):
    ends = [{"switch": switch, "port": 9, "vlan": 5} for switch in "st"]
    r = virtual(network("sat") | {"circuits": {"c": {"ends": ends, "demand": 1}}}, queue=1e-4)
    r.network.queue_time["t", "a"] = 0.08
    trace = r.api.get("/v1/flows/c/trace")
    assert [hop["switch"] for hop in trace["hops"] + trace["back"]] == [*"sattas"]
    assert trace["hops"][0]["delay"] < 0.002 < trace["back"][0]["delay"]
    assert "set_vlan:5,output:9" in trace["back"][-1]["rule"]
    assert not any(hop["first_to_lose"] for hop in trace["hops"] + trace["back"])


@pytest.mark.parametrize("late", [0, 0.03, 0.06, 0.09])
def test_a_trace_keeps_the_loss_that_it_found_when_a_heal_moves_the_flow_off_it(virtual, late):
    r = virtual(network("sat", "sbt", p="sat"), "--heal", prepare=send_at(8e6))
    eventually(lambda: r.flow("p")["loss"] == 0)
    r.plane.losing["a", "t"] = 0.3
    Clock.sleep(3 + late)
    trace = r.api.get("/v1/flows/p/trace")
    assert [hop["switch"] for hop in trace["hops"]] == [*"sat"]
    assert [hop["first_to_lose"] for hop in trace["hops"]] == [False, True, False]
    assert "has since moved to s → b → t" in trace["reason"] or "it loses" in trace["reason"]
    eventually(lambda: r.flow("p")["path"] == [*"sbt"])


def lossy_one_way(virtual, *options):
    """A circuit that has been healed off s-a-t, where only its reverse direction lost packets."""
    ends = [{"switch": switch, "port": 9} for switch in "st"]
    circuit = {"ends": ends, "demand": 8, "path": [*"sat"]}
    r = virtual(network("sat", "sbt", "sxy") | {"circuits": {"c": circuit}}, "--heal", *options)
    r.plane.losing["t", "a"] = 0.3
    eventually(lambda: r.flow("c")["path"] == [*"sbt"])
    return r


def test_a_circuit_does_not_go_home_to_a_link_that_loses_its_reverse_direction(virtual):
    r = lossy_one_way(virtual, "--revert=1s")
    Clock.sleep(10)
    assert [job["kind"] for job in r.api.get("/v1/reroutes")] == ["heal"]


def test_a_heal_lets_a_move_onto_a_lossy_link_end_first(virtual):
    r = lossy_one_way(virtual)
    r.switches["b"].lag = 1
    name = r.start({"c": [*"sat"]})
    eventually(lambda: r.flow("c")["path"] == [*"sat"])
    r.network.set_link(("x", "y"), False)  # Any news has the healer look at lossy links.
    assert r.reaches(name)["state"] == "done" and not r.record(name)["reason"]
    eventually(lambda: r.flow("c")["path"] == [*"sbt"])
