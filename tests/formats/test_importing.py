import csv
import json

import pytest
import yaml

import hitless
from hitless.formats.dimacs import read_dimacs
from hitless.formats.graph_files import read_topology
from hitless.formats.scenario import scenario_text
from hitless.formats.topology import to_scenario
from hitless.lab.sample import with_flows


@pytest.fixture
def imported(tmp_path):
    def read(content, name="net.txt", report=lambda _: None):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return to_scenario(read_topology(str(tmp_path / name)), 10**9, report)

    return read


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
            assert (len(network.switches), len(network.links)) == (
                int(row["switches"]),
                int(row["links"]),
            ), row
        assert sorted(networks[0].capacity.values()) == sorted(networks[1].capacity.values()), row


def test_every_change_is_reported(imported):
    gml = """graph [
      node [ id 0 label "Zürich" Longitude 8.5 Latitude 47.4 ]
      node [ id 1 label "Zürich" ] node [ id 2 ]
      edge [ source 0 target 1 key 0 LinkSpeedRaw 1000000.0 ]
      edge [ source 1 target 0 key 0 LinkSpeedRaw 2500000.0 ]
      edge [ source 2 target 2 ] edge [ source 1 target 2 ] ]"""
    notes = []
    assert imported(gml, report=notes.append) == {
        "switches": {"Zürich": {"position": [8.5, 47.4]}, "Zürich-2": {}, "2": {}},
        "links": [
            {"ends": ["Zürich", "Zürich-2"], "capacity": 2.5},
            {"ends": ["Zürich-2", "2"], "capacity": 1000},
        ],
    }
    for words in ("repeats the label", "has no label", "self-loop", "merged 2 parallel", "default"):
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
    "table",
    [
        "source,target,capacity\nKöln,Bonn,2500\n",
        "Köln,Bonn,2.5G\r\n\r\n".encode("cp1252"),
        "sep=;\nOur links;;\n;;\nCapacity (Gbit/s);From;To\n2,5;Köln;Bonn\n".encode("utf-8-sig"),
        'Node A\tNode B\tNotes\tSpeed\nKöln\tBonn\t"x, y, z"\t2,5 Gbps\n'.encode("utf-16"),
        "From,To,Capacity,Unit\nKöln,Bonn,2.5,Gbps\n",
        "Delay (ms),Unit,Capacity,From,To\n,Gbps,2.5,Köln,Bonn\n",
        "From,To,Delay,Capacity,Unit\nKöln,Bonn,,2.5,Gbps\n",
        "Local,Remote,Speed unit,Speed\nKöln,Bonn,Gbit/s,2.5\n",
        '"A","B","Mbps"\n" Köln ", "Bonn","2500.0",,\n',
    ],
)
def test_a_csv_reads_as_spreadsheets_save_it(imported, table):
    assert imported(table)["links"] == [{"ends": ["Köln", "Bonn"], "capacity": 2500}]


@pytest.mark.parametrize(
    "table",
    [
        "Switch A,Port A,Switch B,Port B,Speed\nx,7,y,9,10\n",
        "Target Port,Source Port,Source,Target,Speed\n9,7,x,y,10\n",
        "Device,Interface,Neighbor,Neighbor Interface,Speed\nx,7,y,9,10\n",
        "Port,From,Port,To,Speed\n7,x,9,y,10\n",
        "To,Port,From,Port,Speed\ny,9,x,7,10\n",
        "Node 1,Node 2,Port 1,Port 2,Speed\nx,y,1,2,5\ny,x,9,7,10\n",
    ],
)
def test_a_csv_keeps_each_port_with_its_switch(imported, table):
    assert imported(table)["links"] == [{"ends": ["x", "y"], "capacity": 10, "ports": [7, 9]}]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("from,to,speed,Cost,Airport\nx,y,1,5,CGN\n", "ignored 2 columns: 'Cost' and 'Airport'"),
        ("x,y,1,5\n", "ignored 1 column: 4"),
        ("from,port,to,port,speed\nx,Gi0/1,y,2,1\n", "left out the ports of 1 link"),
        ("Von,Nach\nKöln,Bonn\n", "took Von – Nach for a link"),
        ("Paris,Lyon,1\nparis,Lille,1\n", "kept Paris and paris as two"),
    ],
)
def test_what_a_csv_loses_or_may_not_mean_is_reported(imported, table, words):
    notes = []
    imported(table, report=notes.append)
    assert words in notes[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("Von,Nach,Tempo\na,b,1\n", ":1: .* no known headings"),
        ('from,to,capacity\na,b,"1,000"\n', ":2: '1,000' is ambiguous"),
        ("from;to;capacity\na;b;1.000\n", ":2: '1.000' is ambiguous"),
        ("from,to,capacity\na,b,2,5\n", ":2: .* more cells"),
        ("from,to,capacity (MB/s)\na,b,2\n", "bytes"),
        ("from,to\na,\n", ":2: .* two switches"),
        ("graph [ node [", "not valid GML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
        ("<graphml><graph>", "not valid XML"),
        ('{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2}]}', "unknown node 2"),
        ("", "no switches"),
    ],
)
def test_a_bad_topology_is_explained(imported, content, words):
    with pytest.raises(hitless.ScenarioError, match=words):
        imported(content)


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
