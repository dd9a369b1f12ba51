import json
import zlib
from itertools import combinations
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hitless
from hitless.formats import values
from hitless.formats.flow import flow_to_dict
from hitless.formats.scenario import scenario_text
from hitless.model.match import MatchIndex
from tests.support.rig import FIVE, ROOT, scenario_data

ODD = """\
switches:
  no: {dpid: 0000000000000010}
  1: {dpid: 10:00:00:00:00:00:00:01}
  Zürich: {dpid: 0x1f, settle: 0.25s}
links:
  - {ends: [no, 1], capacity: 10G}
  - {ends: [1, Zürich], capacity: [500 kbps, 1 Gbit/s], delay: 5ms}
hosts:
  null: {switch: no, mac: 00:00:00:00:00:10}
flows:
  2.50: {demand: 0.5, path: [no, 1, Zürich]}
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(content):
        path = tmp_path / "net.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hitless.load_scenario(path)

    return write_and_load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_reads_the_same_however_it_is_saved(load, encoding, newline):
    scenario = load(ODD.replace("\n", newline).encode(encoding))
    network = scenario.network
    assert {n: s.dpid for n, s in network.switches.items()} == {
        "no": 16,
        "1": 2**60 + 1,
        "Zürich": 31,
    }
    assert [link.capacity for link in network.links] == [(10**10, 10**10), (500_000, 10**9)]
    assert (network.hosts["null"].mac, network.links[1].delay) == (16, 0.005)
    assert (scenario.flows["2.50"].demand, network.switches["Zürich"].settle) == (500_000, 0.25)


def test_json_yaml_and_a_mapping_agree(load):
    data = scenario_data()
    assert (
        load(json.dumps(data, indent="\t"))
        == hitless.load_scenario(data)
        == load(scenario_text(data))
        == hitless.load_scenario(FIVE)
    )


def test_json_may_have_comments_and_trailing_commas(load):
    text = """// by hand
    { /* the core,
         as "cabled" */
    \t"links": [{"ends": ["a // b", "/* c */,]"], "capacity": 7,},], // it's all: no more
    }"""
    assert load(text).network.capacity["a // b", "/* c */,]"] == 7 * 10**6


def test_ports_as_ryu_prints_them_are_read_where_they_can_mean_one_thing():
    assert [values.parse_port(text) for text in ("00000009", "0000001f", "10")] == [9, 31, 10]


def test_the_packaged_example_is_the_one_in_topologies():
    assert (ROOT / "controller/hitless/lab/five-switches.yaml").read_text() == FIVE.read_text()


def test_switches_may_be_a_list_of_names(load):
    network = load("switches: [b, a]\nlinks: [{ends: [a, b], capacity: 1}]").network
    assert {name: switch.dpid for name, switch in network.switches.items()} == {"b": 1, "a": 2}


def test_anchors_and_merges_work(load):
    scenario = load("links:\n- &a {ends: [a, b], capacity: 7}\n- {<<: *a, ends: [b, c]}\nflows:\n")
    assert scenario.network.capacity["c", "b"] == 7 * 10**6


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (
            "capacity: 20}\n  - {ends: [s, w]",
            "capcity: 20}\n  - {ends: [s, w]",
            9,
            "Did you mean 'capacity'",
        ),
        ("  u: {dpid: 2}", "  s: {dpid: 2}", 4, "'s' is repeated"),
        ("dpid: 2", "dpid: 1", 4, "dpid 1 is repeated: the switch s"),
        ("dpid: 2", "dpid: 010", 4, "ambiguous"),
        ("ports: [3, 1]", "ports: [2, 1]", 10, "port 2 is repeated"),
        ("ends: [u, v], ports: [2, 1]", "ends: [u, s]", 11, "parallel link, give it a name"),
        ("ports: [3, 1]", "ports: ['00000010', 1]", 10, "Write 16 if it comes from Ryu"),
        ("links:\n", "// cables\nlinks:\n", 8, "'//' does not start a comment"),
        ("ends: [u, v]", "ends: [u, u]", 11, "to itself"),
        ("[s, u, v, t]", "[s, u, x, t]", 20, "unknown switch 'x'"),
        ("[s, u, v, t]", "[s, v, t]", 20, "unknown link from 's' to 'v'"),
        ("[s, u, v, t]", "[s, u, w, u, v, t]", 20, "visits 'u' twice"),
        ("[s, u, v, t]", "[u, v, t]", 20, "the host 'h1' is on 's'"),
        ("[s, u, v, t]", "[s, w, t]", 21, "starts over capacity"),
        ("udp_dst: 5002", "udp_src: 5002", 21, "overlaps the flow 'red'"),
        ("udp_dst: 5002", "tp_dst: 5002", 21, "ambiguous without a protocol"),
        ("udp_dst: 5002", "udp_dst: 1, tcp_dst: 1", 21, "needs ip_proto"),
        ("udp_dst: 5002", "in_port: 1", 21, "not a header field"),
        ("udp_dst: 5002", "udp_dst: 70000", 21, "0 to 65535"),
        ("demand: 8, path: [s, w", "demand: .nan, path: [s, w", 21, "'.nan' is not a rate"),
        ("demand: 8, path: [s, w", "demand: -8, path: [s, w", 21, "negative"),
        ("demand: 8, path: [s, w", "demand: '1,500', path: [s, w", 21, "ambiguous"),
        ("demand: 8, path: [s, w", "demand: 1 MB/s, path: [s, w", 21, "bytes"),
        ("demand: 8, path: [s, w", "path: [s, w", 21, "'demand' is missing"),
        ("  red: [s, w, t]", "  rde: [s, w, t]", 23, "Did you mean 'red'"),
        ("  red: [s, w, t]", "  red: [s, w]", 23, "Make it run from 's' to 't'"),
        ("  red: [s, w, t]", "  red: s, w, t", 23, "Write it as [a, b]"),
        ("  red: [s, w, t]", "\tred: [s, w, t]", 23, "not tabs"),
        ("demand: 8, path: [s, w", "demand: 2,5, path: [s, w", 21, "'2,5' is ambiguous"),
        ("[s, u, v, t]", "[h1, s, u, v, t]", 20, "'h1' is a host"),
        ("links:\n", "links:\n  - {ends: [h1, s], capacity: 1}\n", 9, "'h1' is a host"),
        ("links:\n", "links:\n  - [s, t]\n", 9, "{ends: [a, b], capacity: 10}"),
        ("  u: {dpid: 2}", "  U: {dpid: 2}", 4, "Did you mean 'u'"),
        ("  red: [s, w, t]\n ", "  - red: [s, w, t]\n  -", 22, "Drop the dashes"),
        ("ip: 10.0.0.2", "ip: 10.0.0.1", 18, "10.0.0.1 is repeated"),
    ],
)
def test_a_mistake_is_refused_with_file_line_and_cure(load, old, new, line, words):
    assert old in FIVE.read_text()
    with pytest.raises(hitless.ScenarioError) as caught:
        load(FIVE.read_text().replace(old, new, 1))
    assert f"net.yaml:{line}: " in str(caught.value) and words in str(caught.value)


BOMB = "a: &a [x, x, x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{f'*{a}, ' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (BOMB, "aliases expand past the limit"),
        ("links: " + "[" * 100_000, "nesting"),
        ('{"links": ' + "[" * 100_000, "nesting"),
        ("#" * (33 * 2**20), "limit of 32 MiB"),
        ("links: [" + "a," * 4_000_001, "limit of 4,000,000 values"),
        ("links: &a [*a]", "no anchor"),
        ('{"links": [],\n"links": []}', ":2: the key 'links' is repeated"),
        (b"\x89PNG\r\n\0\0", "is not text"),
        ("#\n# Zürich".encode() + b"\xe9", ":2: the encoding is ambiguous"),
        ("links: [{ends: [北京, 上海], capacity: 1}]".encode("gbk"), "encoding is ambiguous"),
        ('// by hand\n{"links": []\n"flows": {}}', ":3: is not valid JSON"),
        ('/* by\nhand */ {"links": [\n{"ends": 1}]}', ":3: links.0..ends"),
        ("", "'links' is missing"),
        ("- a", "not a mapping"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_is_no_scenario_is_refused(load, content, words):
    with pytest.raises(hitless.ScenarioError, match=words):
        load(content)


junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=3) | st.integers(), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=400)
@given(st.randoms(use_true_random=False), junk)
def test_junk_anywhere_is_either_read_or_explained(rng, value):
    data = place = scenario_data()
    while True:
        key = rng.choice(list(place) if isinstance(place, dict) else range(len(place)))
        if not isinstance(place[key], dict | list) or rng.random() < 0.2:
            break
        place = place[key]
    place[key] = value
    try:
        scenario = hitless.load_scenario(data)
    except hitless.ScenarioError as error:
        assert str(error).isprintable() and ". " in error.problem
    else:
        assert hitless.plan(scenario).status in ("optimal", "infeasible")


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (2.5, 2_500_000),
        ("1e3", 10**9),
        ("10 mbps", 10**7),
        ("64k", 64_000),
        ("9600 bit/s", 9600),
        ("1_000", 10**9),
        ("1 000", 10**9),
        ("10GbE", 10**10),
    ],
)
def test_rates(text, rate):
    assert values.parse_rate(text) == rate


def test_what_a_file_leaves_out_is_assigned_by_the_documented_rule():
    scenario = hitless.load_scenario(
        {
            "switches": {"b": {"dpid": 1}},
            "links": [
                {"ends": ["a", "b"], "capacity": 9},
                {"ends": ["b", "c"], "capacity": 9, "ports": [1, 4]},
            ],
            "hosts": {"h": {"switch": "a"}},
            "flows": {name: {"demand": 1, "path": ["a", "b"]} for name in "fg"},
        }
    )
    network = scenario.network
    assert [s.dpid for s in network.switches.values()] == [1, 2, 3]
    assert network.links[0].ports == (1, 2)
    assert [(h.port, values.ip_text(h.ip)) for h in network.hosts_on["a"]] == [
        (2, "10.0.0.1"),
        (100, "100.64.0.2"),
    ]
    first, second = (flow_to_dict(flow)["match"] for flow in scenario.flows.values())
    assert (first["ipv4_dst"], first["udp_dst"], second["udp_dst"]) == (
        "100.64.0.1",
        *(20_000 + zlib.crc32(name) % 40_000 for name in (b"f", b"g")),
    )


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (
            {"nw_dst": "10.1.2.3/16", "nw_proto": 6, "tp_dst": 80},
            {"eth_type": 2048, "ip_proto": 6, "ipv4_dst": "10.1.0.0/16", "tcp_dst": 80},
        ),
        (
            {"nw_src": "0.0.0.0/0", "nw_dst": "1.2.3.4/32"},
            {"eth_type": 2048, "ipv4_dst": "1.2.3.4"},
        ),
        ({"dl_vlan": 7}, {"vlan_vid": 7}),
        ({"vlan_vid": 0x1007}, {"vlan_vid": 7}),
        (
            {"ipv6_dst": "2001:db8::/32", "udp_dst": 1},
            {"eth_type": 0x86DD, "ip_proto": 17, "ipv6_dst": "2001:db8::/32", "udp_dst": 1},
        ),
    ],
)
def test_matches_get_their_prerequisites_and_read_back(given, meant):
    def flow(match):
        flows = {"f": {"demand": 1, "path": ["a", "b"], "match": match}}
        return hitless.load_scenario(
            {"links": [{"ends": ["a", "b"], "capacity": 1}], "flows": flows}
        ).flows["f"]

    assert flow_to_dict(flow(given))["match"] == meant
    assert flow(meant) == flow(given)


def test_the_overlap_index_agrees_with_comparing_every_pair():
    rng = Random(0)

    def field(name):
        return name, rng.randrange(8) & (mask := rng.randrange(1, 8)), mask

    matches = [
        tuple(field(n) for n in ("ipv4_dst", "ipv4_src") if rng.random() < 0.9) for _ in range(60)
    ]
    for a, b in combinations(matches, 2):
        index = MatchIndex()
        index.add("a", a)
        apart = any(f == g and (v ^ w) & m & n for f, v, m in a for g, w, n in b)
        tests = [{name: mask for name, _, mask in match} for match in (a, b)]
        inside = [all(y.get(f, 0) & m == m for f, m in x.items()) for x, y in (tests, tests[::-1])]
        assert index.clashing(b) == (None if apart or inside[0] != inside[1] else "a")
        assert index.wider(b) == ["a"] * (not apart and inside == [True, False])
        index.remove("a", a)
        assert index.clashing(b) is None
