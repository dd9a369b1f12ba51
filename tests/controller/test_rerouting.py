import struct
from concurrent.futures import ThreadPoolExecutor

from hitless.lab.flow_table import Entry
from hitless.rollout.rules.entries import COOKIE
from hitless.rollout.rules.probes import ON_EVERY_SWITCH
from tests.support.rig import FIVE, NEW, OLD, TOPOLOGIES, eventually, fan, scenario_data, via


def test_a_reroute_goes_there_and_back_in_four_rounds(rig):
    r = rig()
    r.assert_on(OLD)
    sent = r.plane.changes
    assert r.api.call("POST", "/v1/plans", {"paths": NEW})["status"] == "optimal"
    assert r.plane.changes == sent
    for paths in (NEW, OLD):
        record = r.api.reroute(paths)
        assert (record["state"], [t["round"] for t in record["rounds"]]) == ("done", [1, 2, 3, 4])
        for timing, updates in zip(record["rounds"], record["plan"]["rounds"], strict=True):
            assert timing["slowest_switch"] in {update["switch"] for update in updates}
        r.assert_on(paths)
    assert r.plane.changes == sent + 16
    assert {e.cookie for table in r.plane.tables.values() for e in table.entries.values()} == {
        COOKIE
    }
    r.logged(f"reroute {record['id']} done")
    assert len(r.logged(f"reroute {record['id']} round")) == 4
    metrics = r.api.get("/metrics")
    for line in (
        'hitless_reroutes_total{outcome="done"} 2.0',
        "hitless_switches_connected 5.0",
        "hitless_round_duration_seconds_count 8.0",
        "hitless_planning_duration_seconds_count 2.0",
        'hitless_barrier_latency_seconds_count{switch="s"}',
        'hitless_link_reserved_bits_per_second{from="s",to="u"} 8e+06',
    ):
        assert line in metrics


def test_flows_are_installed_destination_first_once_their_switches_are_here(virtual):
    order = []

    def prepare(network):
        network.switches["v"].online = False
        for name, switch in network.switches.items():
            switch.refuse = lambda mod, name=name: order.append((mod.match, name))

    r = virtual(ready=False, prepare=prepare)
    eventually(lambda: r.api.get("/v1/flows/blue")["state"] == "installed")
    assert r.api.get("/v1/flows/red")["state"] == "pending"
    assert [r.api.send("GET", path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
    r.switches["v"].online = True
    r.api.wait_until_ready()
    for name, flow in r.scenario.flows.items():
        assert [switch for match, switch in order if match == flow.match] == OLD[name][::-1]


def test_without_probes_each_round_waits_for_its_slowest_switch_and_for_packets_in_flight(virtual):
    data = scenario_data()
    data["switches"]["v"]["settle"] = "150ms"
    data["links"][1]["delay"] = "100ms"
    waits = [
        timing["settle"]
        for timing in virtual(data, "--confirm=barriers").api.reroute(NEW)["rounds"]
    ]
    assert all(wait >= least for wait, least in zip(waits, (0.15, 0.1, 0.1, 0.15), strict=True))


def test_arp_is_answered_for_a_flows_target_only(rig):
    r, replies = rig(), []
    r.network.to_host = lambda port, frame: replies.append((port, frame))
    h1 = bytes(5) + b"\1"
    for last in (9, 1, 2):
        arp = struct.pack("!HHBBH6s4B6s4B", 1, 0x800, 6, 4, 1, h1, 10, 0, 0, 1, b"", 10, 0, 0, last)
        r.do(lambda arp=arp: r.switches["s"].receive_frame(1, b"\xff" * 6 + h1 + b"\x08\x06" + arp))
    ((port, frame),) = eventually(lambda: replies)
    assert (port, frame[:6], frame[22:32]) == (("s", 1), h1, bytes([0, 0, 0, 0, 0, 2, 10, 0, 0, 2]))


def test_a_flow_is_admitted_only_if_it_fits(virtual):
    r = virtual()
    green = {"from": "h1", "to": "h2", "match": {"tcp_dst": 80}, "path": ["s", "w", "t"]}
    status, answer = r.api.send("PUT", "/v1/flows/green", green | {"demand": 2.5})
    assert status == 409 and "where 2 Mbit/s is free" in answer["detail"]
    assert (
        "overlaps"
        in r.api.send("PUT", "/v1/flows/green", green | {"demand": 1, "match": {"udp_src": 1}})[1][
            "detail"
        ]
    )
    status, flow = r.api.send("PUT", "/v1/flows/green", green | {"demand": 2})
    assert (status, r.flow_rules(), r.link("s", "w")["load"]) == (201, 10, [10, 0])
    assert r.api.send("PUT", "/v1/flows/green", flow) == (200, flow)
    assert r.api.send("PUT", "/v1/flows/green", flow | {"demand": 3})[0] == 409
    assert r.api.send("PUT", "/v1/flows/green", flow | {"match": {"tcp_dst": 1}})[0] == 409
    assert (
        r.api.call("PUT", "/v1/flows/green", {"demand": 1, "path": OLD["red"]})["match"]
        == flow["match"]
    )
    assert (r.link("s", "w")["load"], r.link("u", "v")["load"]) == ([8, 0], [9, 0])
    assert r.api.call("PUT", "/v1/flows/green", {"path": OLD["red"]})["demand"] == 1
    assert r.api.send("PUT", "/v1/flows/new", {"path": OLD["red"]})[0] == 422
    assert r.api.call("PUT", "/v1/flows/a/b", {"from": "s", "to": "t", "demand": 9})["path"] == [
        "s",
        "u",
        "w",
        "t",
    ]
    assert r.api.send("PUT", "/v1/flows/c", {"from": "s", "to": "t", "demand": 9})[0] == 409
    assert [r.api.send("DELETE", f"/v1/flows/{n}")[0] for n in ("green", "a/b", "green")] == [
        204,
        204,
        404,
    ]
    r.assert_on(OLD)
    assert r.api.get("/v1/reroutes") == []


def test_a_deadlock_is_a_409_and_a_detour_gets_round_it(virtual):
    r, swapped = virtual(TOPOLOGIES / "swap.yaml"), via(red="b", blue="a")
    for path in ("/v1/reroutes", "/v1/reroutes?wait=true"):
        status, answer = r.api.send("POST", path, {"paths": swapped})
        assert (status, set(answer["conflict"]["flows"])) == (409, {"red", "blue"})
    assert r.api.reroute(swapped, detours=True)["state"] == "done"
    r.assert_on(swapped)


def test_a_queued_reroute_is_planned_against_the_paths_in_force_when_it_starts(virtual):
    r = virtual(FIVE, "--timeout=60s")
    r.switches["u"].silent = True
    first, back, third, alone = (r.start(p) for p in (NEW, OLD, NEW, {"red": NEW["red"]}))
    assert [r.record(name)["state"] for name in (first, back)] == ["running", "queued"]
    assert r.api.call("POST", f"/v1/reroutes/{third}/cancel")["state"] == "failed"
    r.switches["u"].silent = False
    assert "do not fit" in r.reaches(alone)["reason"]
    assert len(r.reaches(back, "done")["rounds"]) == 4
    r.assert_on(OLD)
    page = r.api.get(f"/v1/reroutes?limit=2&before={alone}")
    assert [record["id"] for record in page] == [third, back]


def test_requests_for_one_flow_at_once_each_get_a_true_answer(rig):
    r = rig(fan({"f": ("a", 1)}))
    with ThreadPoolExecutor(6) as pool:
        records = list(pool.map(lambda middle: r.api.reroute(via(f=middle)), "bcdbcd"))
    assert [(x["state"], x["paths"]) for x in records] == [("done", via(f=m)) for m in "bcdbcd"]
    r.assert_on(max(records, key=lambda record: record["ended"])["paths"])


def test_a_retry_with_the_same_key_starts_nothing_even_after_a_restart(virtual):
    r = virtual()

    def post(paths):
        return r.api.send("POST", "/v1/reroutes?wait=true", {"paths": paths}, Idempotency_Key="k")

    first = post(NEW)[1]
    r.controller.stop(kill=True)
    r.controller.start()
    assert post(NEW) == (200, first)
    assert post(OLD)[0] == 409
    assert len(r.api.get("/v1/reroutes")) == 1


def test_every_kind_of_match_survives_the_trip_to_a_switch_and_back(rig):
    matches = [
        {"nw_dst": "10.1.0.0/16", "nw_src": "0.0.0.0/0", "dl_vlan": 5},
        {"ipv4_dst": "10.2.0.1/32", "sctp_dst": 9, "ip_dscp": 3},
        {"ipv6_dst": "2001:db8::/32", "tcp_src": 1},
        {"mpls_label": 77, "eth_dst": "02:00:00:00:00:00/ff:00:00:00:00:00", "vlan_pcp": 2},
    ]
    data = fan({f"f{i}": ("a", 1) for i in range(4)})
    for flow, match in zip(data["flows"].values(), matches, strict=True):
        flow["match"] = match

    def prepare(network):
        for switch in network.switches.values():
            switch.verbose_masks, switch.entries_per_part = True, 1

    r = rig(data, "--audit=30ms", prepare=prepare)
    before = {name: len(switch.received) for name, switch in r.switches.items()}
    # The stray rule's removal shows that an audit has run to its end.
    r.do(lambda: r.plane.set("a", (5, (("eth_type", 0x9999, 0xFFFF),)), Entry(1, COOKIE)))
    eventually(lambda: len(r.plane.tables["a"].entries) == 4 + len(ON_EVERY_SWITCH))
    assert {name: len(switch.received) for name, switch in r.switches.items()} == before | {
        "a": before["a"] + 1
    }
