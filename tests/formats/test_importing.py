import csv
import json
import re
from pathlib import Path

import pytest
import yaml

import hitless
from hitless.formats.conversion import to_scenario
from hitless.formats.dimacs import read_dimacs
from hitless.formats.graph_files import read_topology
from hitless.formats.scenario import scenario_text
from hitless.lab.sample import with_flows


def test_the_whole_topology_zoo_imports_alike_from_both_formats(shared, tmp_path):
    zoo = shared / "topology-zoo"
    rows = list(csv.DictReader((zoo / "counts.csv").read_text().splitlines()))
    assert len(rows) == 276
    for row in rows:
        networks = []
        for kind in ("gml", "graphml"):
            data = to_scenario(
                read_topology(str(zoo / kind / f"{row['name']}.{kind}")), 10**9, lambda _: None
            )
            (tmp_path / "out.yaml").write_text(scenario_text(data), encoding="utf-8")
            networks.append(network := hitless.load_scenario(tmp_path / "out.yaml").network)
            pairs = len(network.links) - len(network.parallel)
            assert (len(network.switches), pairs) == (int(row["switches"]), int(row["links"])), row
        gml = (zoo / "gml" / f"{row['name']}.gml").read_text(errors="replace")
        ends = re.findall(r"source (\d+)\s+target (\d+)", gml)
        assert len(network.links) == sum(a != b for a, b in ends), row
        assert sorted(networks[0].capacity.values()) == sorted(networks[1].capacity.values()), row


def test_every_change_is_reported(imported, notes):
    gml = """graph [
      node [ id 0 label "Zürich" Longitude 8.5 Latitude 47.4 ]
      node [ id 1 label "Zürich" ] node [ id 2 ]
      edge [ source 0 target 1 key 0 LinkSpeedRaw 1000000.0 ]
      edge [ source 1 target 0 key 0 LinkSpeedRaw 2500000.0 ]
      edge [ source 2 target 2 ] edge [ source 1 target 2 ] ]"""
    assert imported(gml) == {
        "switches": {"Zürich": {"position": [8.5, 47.4]}, "Zürich-2": {}, "2": {}},
        "links": [
            {"name": "Zürich-Zürich-2-1", "ends": ["Zürich", "Zürich-2"], "capacity": 1},
            {"name": "Zürich-Zürich-2-2", "ends": ["Zürich", "Zürich-2"], "capacity": 2.5},
            {"ends": ["Zürich-2", "2"], "capacity": 1000},
        ],
    }
    for words in ("repeats the label", "has no label", "self-loop", "kept 2 parallel", "default"):
        assert sum(words in note for note in notes) == 1


@pytest.mark.parametrize("key", ["links", "edges"])
def test_node_link_json_keeps_a_capacity_for_each_direction(imported, key):
    edges = [
        {"source": "a", "target": "b", "capacity": 5},
        {"source": "b", "target": "a", "capacity": "1G"},
    ]
    data = imported(
        json.dumps(
            {"directed": True, "nodes": [{"id": "a", "pos": [1, 2]}, {"id": "b"}], key: edges}
        )
    )
    assert data == {
        "switches": {"a": {"position": [1, 2]}, "b": {}},
        "links": [{"ends": ["a", "b"], "capacity": [5, 1000]}],
    }


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("graph [ node [", "not valid GML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
        ("<graphml><graph>", "not valid XML"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "unknown node 2"),
        ("", "no switches"),
        ('// mine\n{"nodes": []\n"links": []}', ":3: is not valid JSON"),
        (b'<?xml version="1.0" encoding="klingon"?><a>\xe9</a>', "'klingon', the encoding"),
        ("links: [{ends: [a, b], capacity: 1}]", "a scenario file already"),
        ("graph {\n a -- b\n c-1 -- d }", ":3: .* not valid DOT"),
        ("graph { a -- b [speed=10G] }", "'speed=10G' is not valid DOT"),
        pytest.param("graph " + "{" * 500 + "}" * 500, "nested too deeply", id="deep DOT"),
        pytest.param("graph {" + "a -- b;" * 40_000 + "}", "limit for DOT", id="long DOT"),
        ("NODES (\n a\n)\nLINKS (\n l ( a b ) 1 0 0 0 ( )\n)", ":5: unknown node 'b'"),
        ("NODES (\n a\n", "does not end"),
        ("NODES 2\nlabel x y\na 0 0\n", "says 2, but has 1 row"),
        ("NODES 1\nlabel\na\nEDGES 1\nlabel src dest bw\ne 0 1 5", ":6: '1' is not allowed"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 1 5", "Import its .graph file"),
    ],
)
def test_a_bad_topology_is_explained(imported, content, words):
    with pytest.raises(hitless.ScenarioError, match=words):
        imported(content)


@pytest.mark.parametrize(
    "content",
    [
        "dps:\n  core: {dp_id: 1}\n",
        "name: lab\ntopology:\n  links:\n    - endpoints: [a, b]\n",
        {"nodes": [{"id": "a"}], "links": [{"ports": ["a:1", "a:2"]}]},
        {"elements": {"nodes": []}},
        [1, 2],
        [],
        "<svg/>",
        "name: lab\nsize: 3\n",
        "size = 3\n",
        '*Vertices 2\n1 "a"\n2 "b"\n',
        "Dear all,\nhere is the network.\n",
        "from mininet.topo import Topo\n\nclass Lab(Topo):\n    pass\n",
    ],
    ids=str,
)
def test_the_formats_are_named_when_none_fits(imported, content):
    with pytest.raises(hitless.ScenarioError, match=r"can be imported are GML, .* OpenKilda"):
        imported(content)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ({"devices": {"of:000000000000000a": {"basic": {"name": "x"}}}}, "ONOS network config"),
        ({"links": {"of:01/1-of:02/1": {"basic": {}}}}, "ONOS network config"),
        ({"apps": {"org.onosproject.dhcp": {"dhcp": {}}}}, "ONOS network config"),
        ({"hosts": [{"number": "1", "opts": {"hostname": "h1"}}], "links": []}, "MiniEdit"),
        ("name: lab\ntopology:\n  nodes:\n    leaf:\n      kind: linux\n", "containerlab"),
        ({"topology": {"nodes": [{"node_id": "1"}], "links": []}}, "GNS3"),
        ({"network-topology": {"topology": [{"topology-id": "flow:1"}]}}, "OpenDaylight"),
        ([{"src-switch": "00:01", "dst-switch": "00:02"}], "Floodlight"),
    ],
)
def test_a_file_that_only_resembles_a_format_is_named(imported, content, kind):
    with pytest.raises(hitless.ScenarioError, match=f"is an? {kind}.*hitless discover") as refusal:
        imported(content)
    assert "GraphML" not in str(refusal.value)


@pytest.mark.parametrize(
    ("attributes", "delay", "words"),
    [
        ('delay "3 msec"', "3ms", None),
        ("latency_us 250", "0.25ms", None),
        ("delay 4.5", None, "left out the delay of 1 link"),
        ("weight 7", None, "ignored 1 link attribute: 'weight'"),
    ],
)
def test_an_attribute_is_read_or_reported(imported, notes, attributes, delay, words):
    gml = f"graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 bw 5 {attributes} ] ]"
    assert imported(gml)["links"][0].get("delay") == delay
    assert [words in note for note in notes] == [True] * bool(words)


@pytest.mark.parametrize(
    ("name", "declared", "saved"),
    [
        ("Київ", "windows-1251", "cp1251"),
        ("東京", "Shift_JIS", "shift_jis"),
        ("Łódź", "ISO-8859-2", "iso8859-2"),
        ("Łódź", "ISO-8859-2", "utf-8"),
        ("Köln", "UTF-8", "cp1252"),
    ],
)
def test_xml_is_read_in_the_encoding_that_it_declares(imported, name, declared, saved):
    xml = f"<?xml version='1.0' encoding='{declared}'?><graphml><graph><node id='{name}'/>"
    assert list(imported(f"{xml}</graph></graphml>".encode(saved))["switches"]) == [name]


def test_graphml_keeps_ports_and_defaults_and_reports_the_rest(imported, notes):
    data = imported("""<graphml><key id="c" for="edge" attr.name="bw"><default>7</default></key>
      <graph><node id="a"/><node id="b"/><hyperedge/>
      <edge source="a" target="b" sourceport="3" targetport="4"/></graph><graph/></graphml>""")
    assert data["links"] == [{"ends": ["a", "b"], "capacity": 7, "ports": [3, 4]}]
    assert notes == ["left out 1 graph after the first", "left out 1 hyperedge"]


def test_dot_is_read_as_graphviz_reads_it(imported, notes):
    data = imported("""/* lab */ strict graph "the lab" {
      graph [rankdir=LR]; edge [bandwidth=10]
      "core:1":3 -- b:4:n [delay="2ms"]
      subgraph cluster_x { edge [bandwidth=20]; b -- subgraph pair {c 7} }
      subgraph pair {} -- e [bandwidth=20]
      c -- b [bandwidth="1G"]
      e -- b  // the default is 10 again
      7 [label="Top\\nfloor", pos="1,2!"]
    }""")
    assert data["switches"]["Top floor"] == {"position": [1, 2]}
    assert data["links"] == [
        {"ends": ["core:1", "b"], "capacity": 10, "ports": [3, 4], "delay": "2ms"},
        {"ends": ["b", "c"], "capacity": 1000},
        {"ends": ["b", "Top floor"], "capacity": 20},
        {"ends": ["c", "e"], "capacity": 20},
        {"ends": ["Top floor", "e"], "capacity": 20},
        {"ends": ["e", "b"], "capacity": 10},
    ]
    assert notes == []


def test_a_digraph_has_a_speed_each_way_and_its_guesses_are_reported(imported, notes):
    data = imported('digraph { a -> b [bw=1]; b -> a [bw=2]; b:swp1 -> c:swp2 [label="10G"] }')
    assert [link["capacity"] for link in data["links"]] == [[1, 2], 10_000]
    for words in ("left out the ports", "took the label of 1 link", "two-way: b – c"):
        assert sum(words in note for note in notes) == 1


SNDLIB_NATIVE = """?SNDlib native format; type: network; version: 1.0
META (
  unit = GBITPERSEC
)
NODES (  # (longitude latitude)
  Oslo (10.7 59.9)
  Bergen
)
LINKS (
  only ( Oslo Bergen ) 2.50 0.00 0.00 0.00 ( 40.00 9.00 )
)
DEMANDS (
  d ( Oslo Bergen ) 1 3.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  d (
    p ( only )
  )
)"""
SNDLIB_XML = """<network xmlns="urn:example"><meta><unit>GBITPERSEC</unit></meta><networkStructure>
<nodes><node id="Oslo"><coordinates><x>10.7</x><y>59.9</y></coordinates></node><node id="Bergen"/>
</nodes><links><link id="only"><source>Oslo</source><target>Bergen</target>
<additionalModules><addModule><capacity>40</capacity></addModule></additionalModules>
<preInstalledModule><capacity>2.5</capacity></preInstalledModule></link></links>
</networkStructure><demands><demand id="d"/></demands></network>"""


@pytest.mark.parametrize("content", [SNDLIB_NATIVE, SNDLIB_XML], ids=["native", "xml"])
def test_sndlib_gives_installed_capacity_in_its_unit(imported, notes, content):
    assert imported(content) == {
        "switches": {"Oslo": {"position": [10.7, 59.9]}, "Bergen": {}},
        "links": [{"ends": ["Oslo", "Bergen"], "capacity": 2500}],
    }
    assert "left out 1 demand" in notes


def test_repetita_has_kilobits_and_microseconds(imported, notes):
    data = imported(
        "NODES 2\nlabel x y\nup 1 2\ndown 3 4\n\nEDGES 3\nlabel src dest weight bw delay\n"
        "p 0 1 5 155000 1250\nq 1 0 5 622000 1250\nr 1 0 5 2000 1250\n"
    )
    assert data["links"] == [
        {"name": "p", "ends": ["up", "down"], "capacity": [155, 622], "delay": "1.25ms"},
        {"name": "r", "ends": ["up", "down"], "capacity": 2, "delay": "1.25ms"},
    ]
    assert "made 1 one-way link two-way: up – down" in notes


def test_every_published_repetita_network_keeps_its_nodes_and_links(shared, imported):
    paths = list((shared / "repetita").glob("*.graph"))
    assert paths
    for path in paths:
        rows = [line.split() for line in path.read_text().splitlines()]
        arcs = [row[1:3] for row in rows if len(row) == 6 and row[1].isdigit()]
        data = imported(path.read_bytes())
        assert len(data["switches"]) == int(rows[0][1])
        assert len(data["links"]) == sum(a < b for a, b in arcs)


@pytest.mark.parametrize("other", ["new york", "Ｎew York", "New-York", "NewYork", "New_York."])
def test_names_that_look_alike_are_kept_apart_with_a_warning(imported, notes, other):
    assert len(imported(f"New York,Newark,1\n{other},Newark,1\n")["switches"]) == 3
    assert notes == [
        f"kept New York and {other} as two switches, "
        "though they differ only in case, width or punctuation"
    ]


def test_a_topohub_network_gets_the_same_seeded_flows_and_a_safe_reroute():
    network = to_scenario(read_topology("topozoo/Abilene"), 10**7, print)
    first, again, other = (with_flows(network, 60, seed, print) for seed in (1, 1, 2))
    assert first == again != other
    assert yaml.safe_load(scenario_text(first)) == first
    assert len(first["flows"]) == 60 and hitless.plan(hitless.load_scenario(first)).rounds
    with pytest.raises(hitless.ScenarioError, match="Did you mean 'topozoo/Abilene'"):
        read_topology("topozoo/abilene")
    with pytest.raises(hitless.ScenarioError, match=r"Did you mean .*'topozoo/Abilene'"):
        read_topology("Abilene")


def test_dimacs(tmp_path):
    def read(text):
        (tmp_path / "f.cnf").write_text(text)
        return read_dimacs(tmp_path / "f.cnf")

    assert read("c hello\np cnf  3 2\n1 -2\n 3 0 -1 -1 0\n%\n0\n") == [[1, -2, 3], [-1]]
    for text, words in [
        ("1 0", "header"),
        ("p cnf 4 1\n1 2 3 4 0", ":2: .*fourth"),
        ("p cnf 1 1\n2 0", "not a literal"),
        ("p cnf 1 2\n1 0", "header says 2"),
    ]:
        with pytest.raises(hitless.ScenarioError, match=words):
            read(text)


def test_no_pattern_repeats_a_group_possessively():
    """Python 3.11.2, which Debian 12 has, matches those wrongly. An atomic group does the same."""
    sources = Path(hitless.__file__).parent.rglob("*.py")
    assert not [file.name for file in sources if re.search(r"\)[*+?]\+", file.read_text())]
