"""Exporting the network, and edits that undo nobody else's."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from urllib.request import urlopen

import pytest
import yaml

import hitless
from tests.support.rig import TOPOLOGIES, eventually, fan, run, via


def circuit(port, **more):
    return {"ends": [{"switch": switch, "port": port} for switch in "st"], "demand": 1, **more}


@pytest.mark.parametrize("file", sorted(TOPOLOGIES.glob("*.yaml")), ids=lambda file: file.stem)
def test_an_export_is_the_network_that_was_loaded(virtual, file):
    r = virtual(file)
    again = hitless.load_scenario(r.api.get("/v1/scenario"))
    old, new = r.scenario.network, again.network
    assert (old.switches, old.links, again.flows) == (new.switches, new.links, r.scenario.flows)
    assert [replace(host, port_given=True) for host in old.hosts.values()] == [
        replace(host, port_given=True) for host in new.hosts.values()
    ]


def test_an_empty_controller_builds_the_same_network_from_the_export(rig, tmp_path):
    def asked_for(r):
        reported = dict.fromkeys(
            ("since", "tags", "carried_on", "path", "measured", "delivered", "shares")
        )
        return [
            own | reported | {"loss": 0}
            for k in ("flows", "circuits")
            for own in r.api.get(f"/v1/{k}")
        ]

    data = fan({"f": ("a", 1)}) | {"transport_vlans": [100, 200], "hosts": {"no": {"switch": "s"}}}
    data["switches"] = {"s": {"dpid": 2**60, "settle": "1ms", "position": [1, 2]}}
    data["links"][0] |= {"delay": "0.25ms", "capacity": ["1500 kbps", 7], "name": "1:30"}
    r = rig(data)
    r.do(lambda: [r.switches[name].set_port(port, True) for name in "st" for port in (11, 13)])
    r.api.call("PUT", "/v1/circuits/yes", circuit(11, path=[*"sbt"], description="a: 'b'\n# ü"))
    r.api.call("PUT", "/v1/circuits/gone", circuit(12))
    r.api.call("PUT", "/v1/circuits/007", circuit(13, apart_from=["yes"], prefer="delay"))
    r.api.call("PUT", "/v1/flows/web", {"from": "no", "to": "t", "demand": "8 kbps", "via": "d"})
    r.api.call("DELETE", "/v1/circuits/gone")
    r.api.call("POST", "/v1/drains?wait=true", {"switches": ["b"]})
    text = run("export", "--url", r.controller.url).stdout
    assert yaml.safe_load(text)["circuits"]["yes"]["path"] == [*"sbt"]
    (folder := tmp_path / "second").mkdir()
    (file := folder / "exported.yaml").write_text(text)
    with type(r)(file, folder) as second:
        for new, old in zip(asked_for(second), asked_for(r), strict=True):
            assert new == old
        assert run("export", "--url", second.controller.url).stdout == text


def test_an_export_loads_although_a_home_has_been_given_away(virtual):
    r = virtual(fan({"f": ("a", 80), "g": ("b", 1)}))
    r.api.call("PUT", "/v1/circuits/c", circuit(11, apart_from="g"))
    r.plane.leaving = {"g"}
    r.api.call("DELETE", "/v1/flows/g")
    name = r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})["id"]
    r.api.call("DELETE", f"/v1/drains/{name}")
    r.api.call("PUT", "/v1/flows/new", {"demand": 80, "path": [*"sat"]})
    flows = hitless.load_scenario(r.api.get("/v1/scenario")).flows
    assert flows["f"].path == r.plane.paths["f"] != flows["new"].path


def test_of_two_edits_from_one_reading_the_second_is_refused(rig):
    def version():
        with urlopen(f"{r.controller.url}/v1/circuits/acme") as answer:
            return answer.headers["ETag"]

    def put(demand, tag):
        return r.api.send("PUT", "/v1/circuits/acme", {"demand": demand}, If_Match=tag)[0]

    data = fan({"f": ("d", 1)}) | {"circuits": {"acme": circuit(11, path=[*"sat"])}}
    r = rig(data, "--heal")
    first = version()
    r.do(lambda: r.network.set_link(("s", "a"), False))
    eventually(lambda: r.api.get("/v1/circuits/acme")["path"] != [*"sat"])
    r.controller.stop()
    r.controller.start()
    r.api.wait_until_ready()
    assert version() == first

    r.api.reroute(via(acme="d"))
    second = version()
    assert second != first and put(2, first) == 412
    r.switches["s"].silent = True  # So both edits wait in the queue.
    name = r.start(via(acme="c"))
    with ThreadPoolExecutor(2) as pool:
        edits = [pool.submit(put, demand, second) for demand in (2, 3)]
        eventually(lambda: "requests_queued 2.0" in r.api.get("/metrics"))
        r.api.call("POST", f"/v1/reroutes/{name}/cancel")
        r.switches["s"].silent = False
        assert sorted(edit.result() for edit in edits) == [200, 412]
    r.plane.leaving = {"acme", "acme:back"}
    assert r.api.send("DELETE", "/v1/circuits/acme", If_Match=second)[0] == 412
    assert r.api.send("PUT", "/v1/circuits/new", circuit(12), If_Match="*")[0] == 412
    assert r.api.send("DELETE", "/v1/circuits/acme", If_Match=f'"x", {version()}')[0] == 204


@pytest.mark.parametrize("change", ["dpid", "port"])
def test_a_reload_takes_new_numbers_only_for_what_is_out_of_use(virtual, change):
    data = fan({"f": ("a", 1)}) | {"switches": dict.fromkeys("sabcdt")}
    r = virtual(data)
    if change == "dpid":
        data["switches"] = {name: {"dpid": n} for n, name in enumerate("sabcdt", 1)}
        data["switches"]["a"]["dpid"] = 77
    else:
        for link, own in zip(data["links"], r.scenario.network.links, strict=True):
            link["ports"] = list(own.ports)
        data["links"][0]["ports"][0] = 77
    r.file.write_text(json.dumps(data))
    r.reload()
    assert "drain or unplug" in r.logged("reload refused")[0]
    if change == "dpid":
        r.unplug("a")
    else:
        r.network.set_link(("s", "a"), False)
        r.network.run(0.1)
    r.reload()
    assert "reloaded" in r.controller.messages
