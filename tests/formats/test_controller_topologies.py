import copy

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import hitless

MAC = "02:00:00:00:00:09"


def ryu_port(dpid, number):
    return {"dpid": f"{dpid:016x}", "port_no": f"{number:08x}", "name": f"s{dpid}-eth{number}"}


def onos_point(dpid, number, key="device"):
    return {key: f"of:{dpid:016x}", "port": str(number)}


def both_ways(a, b):
    return [{"src": a, "dst": b}, {"src": b, "dst": a}]


def kytos_port(dpid, number, speed):
    return {"switch": dpid.to_bytes(8).hex(":"), "port_number": number, "speed": speed}


RYU = {
    "links": both_ways(ryu_port(16, 17), ryu_port(26, 10)),
    "switches": [{"dpid": f"{dpid:016x}", "ports": [ryu_port(dpid, 1)]} for dpid in (16, 26, 3)],
    "hosts": [{"mac": MAC, "ipv4": ["0.0.0.0", "10.1.1.1"], "ipv6": [], "port": ryu_port(3, 32)}],
}
ONOS = {
    "links": both_ways(onos_point(16, 17), onos_point(26, "[xe0](10)")),
    "devices": [{"id": f"of:{dpid:016x}"} for dpid in (16, 26, 3)],
    "hosts": [
        {
            "mac": MAC,
            "ipAddresses": ["::1", "10.1.1.1"],
            "locations": [onos_point(3, 32, "elementId")],
        }
    ],
}
KYTOS = {
    "topology": {
        "switches": {"x": {"dpid": "00:00:00:00:00:00:00:10", "metadata": {"node_name": "edge"}}},
        "links": {
            "y": {
                "endpoint_a": kytos_port(16, 17, 1.25e9),
                "endpoint_b": kytos_port(26, 10, 12_500_000),
                "active": False,
            }
        },
    }
}
KILDA = """\
switches:
  - {name: left, dp_id: 10:00:00:00:00:00:00:01}
  - {name: right, dp_id: 00:00:00:00:00:00:00:10}
isls:
  - {src_switch: left, src_port: 1, dst_switch: right, dst_port: 2, max_bandwidth: 1000}
  - {src_switch: right, src_port: 4, dst_switch: left, dst_port: 3, max_bandwidth: 40000}
  - {src_switch: right, src_port: 5}
traff_gens:
  - {name: tester, switch: left, switch_port: 9}
"""


@pytest.mark.parametrize(
    "files",
    [[RYU], list(RYU.values()), [ONOS], [{key: items} for key, items in ONOS.items()]],
    ids=["ryu", "ryu apart", "onos", "onos apart"],
)
def test_ryu_and_onos_keep_dpids_ports_and_hosts(imported, notes, files):
    assert imported(*files) == {
        "switches": {"s16": {"dpid": 16}, "s26": {"dpid": 26}, "s3": {"dpid": 3}},
        "links": [{"ends": ["s16", "s26"], "capacity": 1000, "ports": [17, 10]}],
        "hosts": {"h1": {"switch": "s3", "port": 32, "ip": "10.1.1.1", "mac": MAC}},
    }
    assert len(notes) == 2 and "first IPv4" in notes[0] and "default" in notes[1]


def test_a_host_on_the_port_of_a_link_is_left_out(imported, notes):
    assert "hosts" not in imported(RYU["links"], [{"mac": MAC, "port": ryu_port(16, 17)}])
    assert f"left out the host {MAC} on port 17 of s16: its port is taken already" in notes


def test_kytos_speeds_are_bytes_a_second(imported, notes):
    assert imported(KYTOS) == {
        "switches": {"edge": {"dpid": 16}, "s26": {"dpid": 26}},
        "links": [{"ends": ["edge", "s26"], "capacity": 100, "ports": [17, 10]}],
    }
    assert len(notes) == 2 and "slower port" in notes[0] and "down or disabled" in notes[1]


def test_openkilda_keeps_dpids_and_ports(imported, notes):
    assert imported(KILDA) == {
        "switches": {"left": {"dpid": "0x1000000000000001"}, "right": {"dpid": 16}},
        "links": [
            {"name": "left-right-1", "ends": ["left", "right"], "capacity": 1, "ports": [1, 2]},
            {"name": "left-right-2", "ends": ["left", "right"], "capacity": 40, "ports": [3, 4]},
        ],
        "hosts": {"tester": {"switch": "left", "port": 9}},
    }
    assert "left out 1 link with no far end" in notes


@pytest.mark.parametrize("left", ["left", {"name": "left", "dp_id": "1"}], ids=["name", "entry"])
def test_openkilda_is_read_as_it_writes_its_own_json(imported, notes, left):
    written = {
        "switches": [
            {"name": "left", "dp_id": "1", "status": "Active"},
            {"name": "right", "dp_id": "2", "status": "Active"},
        ],
        "isls": [
            {"src_switch": left, "src_port": 3, "dst_switch": "right", "dst_port": 4},
            {"src_switch": left, "src_port": 5, "dst_switch": None, "dst_port": 0},
        ],
        "traff_gens": [
            {"name": "tester", "switch_connected": left, "switch_port": 9},
            {"name": "spare", "switch_connected": "right", "switch_port": 0.0},
        ],
    }
    data = imported(written)
    assert data["links"] == [{"ends": ["left", "right"], "capacity": 1000, "ports": [3, 4]}]
    assert data["hosts"] == {"tester": {"switch": "left", "port": 9}, "spare": {"switch": "right"}}
    assert len(notes) == 2 and notes[0] == "left out 1 link with no far end"


@pytest.mark.parametrize(
    "bare", [dict, lambda entries: list(entries.values())], ids=["map", "list"]
)
def test_kytos_sections_are_read_without_their_keys(imported, bare):
    switches = {"x": KYTOS["topology"]["switches"]["x"] | {"interfaces": {}}}
    assert imported(bare(switches), bare(KYTOS["topology"]["links"])) == imported(KYTOS)
    faulty = {"y": {"endpoint_a": kytos_port(1, 1, 0), "endpoint_b": kytos_port(2, -1, 0)}}
    with pytest.raises(hitless.ScenarioError, match=r":1: (y|.0.)\.endpoint_b\.port_number: -1"):
        imported(bare(faulty))


def test_a_large_dpid_names_its_switch_in_hexadecimal(imported):
    link = {"endpoint_a": kytos_port(0xCC << 56 | 1, 1, 0), "endpoint_b": kytos_port(65535, 1, 0)}
    assert list(imported({"links": {"y": link}})["switches"]) == ["scc00000000000001", "s65535"]
    onos = {"devices": [{"id": "of:0000000000010000"}]}
    assert list(imported(onos)["switches"]) == ["s0000000000010000"]


def test_a_mistake_is_placed(imported):
    with pytest.raises(hitless.ScenarioError, match=r":5: isls.0..dst_switch: .* mean 'right'"):
        imported(KILDA.replace("dst_switch: right", "dst_switch: rihgt"))
    with pytest.raises(hitless.ScenarioError, match=r"net1\.txt: only a controller's answers"):
        imported(RYU, "a,b,1")


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        ("ryu-links.json", (2, 1, 0)),
        ("onos-devices.json onos-links.json onos-hosts.json", (6, 9, 2)),
        ("kytos-topology-v3.json", (3, 3, 0)),
        ("openkilda-topology.yaml", (7, 14, 8)),
        ("sndlib-abilene.txt", (12, 15, 0)),
        ("sndlib-germany50.txt", (50, 88, 0)),
    ],
)
def test_published_files_import(shared, imported, names, sizes):
    data = imported(*((shared / "controller-formats" / n).read_bytes() for n in names.split()))
    assert tuple(len(data.get(key, ())) for key in ("switches", "links", "hosts")) == sizes


@settings(max_examples=300)
@given(
    st.sampled_from([RYU, RYU["links"], ONOS, KYTOS, yaml.load(KILDA, yaml.BaseLoader)]),
    st.randoms(use_true_random=False),
    st.sampled_from([None, True, -1, 0, 2**70, 1e300, "", "x\n", [], [1], {}, {"a": {}}]),
)
def test_junk_anywhere_is_either_read_or_explained(imported, sample, rng, junk):
    data = place = copy.deepcopy(sample)
    while True:
        key = rng.choice(list(place) if isinstance(place, dict) else range(len(place)))
        if not (isinstance(place[key], dict | list) and place[key]) or rng.random() < 0.2:
            break
        place = place[key]
    place[key] = junk
    try:
        assert imported(data)["switches"]
    except hitless.ScenarioError as error:
        assert str(error).isprintable() and ". " in error.problem
