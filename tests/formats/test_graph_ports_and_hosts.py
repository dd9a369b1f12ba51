import networkx as nx
import pytest

import hitless
from hitless.lab.sample import with_flows

MAC = "02:00:00:00:00:09"


def in_every_format(graph):
    """The graph as NetworkX writes it, and as DOT."""

    def attributes(data):
        return ", ".join(f'{key}="{value}"' for key, value in data.items())

    kind, arrow = ("digraph", "->") if graph.is_directed() else ("graph", "--")
    nodes = [f"{name} [{attributes(data)}]" for name, data in graph.nodes(data=True)]
    edges = [f"{a} {arrow} {b} [{attributes(data)}]" for a, b, data in graph.edges(data=True)]
    return {
        "dot": f"{kind} {{ {'; '.join(nodes + edges)} }}",
        "gml": "\n".join(nx.generate_gml(graph)),
        "graphml": "\n".join(nx.generate_graphml(graph)),
        "json": nx.node_link_data(graph, edges="links"),
    }


def cables(data):
    return [dict(zip(link["ends"], link["ports"], strict=True)) for link in data["links"]]


@pytest.mark.parametrize("form", ["dot", "gml", "graphml", "json"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_every_graph_format_keeps_ports_hosts_and_dpids(imported, notes, form, kind):
    graph = kind()
    graph.add_node("pc", type="host", ip="10.1.1.1/24", mac=MAC)
    graph.add_node("left", type="switch", dpid="0x10")
    graph.add_node("right", type="switch")
    graph.add_edge("pc", "right", src_port=0, dst_port=5)
    graph.add_edge("left", "right", src_port=11, dst_port=12, bw=40)
    if graph.is_directed():
        graph.add_edge("right", "pc", src_port=5, dst_port=0)
        graph.add_edge("right", "left", src_port=12, dst_port=11, bw=40)
    assert imported(in_every_format(graph)[form]) == {
        "switches": {"left": {"dpid": 16}, "right": {}},
        "links": [{"ends": ["left", "right"], "capacity": 40, "ports": [11, 12]}],
        "hosts": {"pc": {"switch": "right", "port": 5, "ip": "10.1.1.1", "mac": MAC}},
    }
    assert notes == []


@pytest.mark.parametrize("form", ["dot", "gml", "graphml", "json"])
def test_mininets_graph_says_which_end_has_which_port(imported, form):
    graph = nx.Graph()
    graph.add_node("h1")
    graph.add_nodes_from(["s1", "s2"], isSwitch=True)
    graph.add_edge("h1", "s1", node1="h1", node2="s1", port1=0, port2=1)
    graph.add_edge("s1", "s2", node1="s2", node2="s1", port1=4, port2=2)
    data = imported(in_every_format(graph)[form])
    assert cables(data) == [{"s1": 2, "s2": 4}]
    assert data["hosts"] == {"h1": {"switch": "s1", "port": 1}}


@pytest.mark.parametrize(
    "content",
    [
        "graph { a -- b [sourcePort=1, targetPort=2] }",
        'graph { a -- b ["src-port"=1, "dst-port"=2] }',
        "graph { b -- a [sport=2, dport=1] }",
        "graph { a:e -- b:w [src_port=1, dst_port=2] }",
        "strict graph { a -- b [src_port=1, dst_port=2]; b -- a [src_port=2, dst_port=1] }",
        "a b {'source_port': 1, 'dest_port': 2}\n",
        """graph [ node [ id 0 label "a" source "survey" ] node [ id 1 label "b" ]
           edge [ source 1 target 0 src_port 2 dst_port 1 ] ]""",
        "graph [ node [ id a ] node [ id b ] edge [ target a source b port1 2 port2 1 ] ]",
        """graph [ node [ id 0 label "a" ] node [ id 1 label "b" ]
           edge [ source 0 target 1 node1 1 node2 0 port1 2 port2 1 ] ]""",
    ],
)
def test_a_port_stays_with_its_own_switch(imported, content):
    assert cables(imported(content)) == [{"a": 1, "b": 2}]


@pytest.mark.parametrize(
    ("second", "port", "words"),
    [("a -- c", 1, "another link has one of them"), ("a -- b", 0, "must be OpenFlow port numbers")],
)
def test_careless_ports_cost_no_link(imported, notes, second, port, words):
    data = imported(f"graph {{ edge [src_port={port}, dst_port={port}]; a -- b; {second} }}")
    assert ["ports" in link for link in data["links"]] == [False, False]
    assert sum("left out the ports of 2 links" in note and words in note for note in notes) == 1


def test_what_a_host_cannot_keep_is_reported(imported, notes):
    data = imported("""graph {
      a -- b [bw=10]
      node [role=Host]
      plain -- a [bw=1]
      twice -- a:3; twice -- b:3
      named -- b:swp1; named [ip=dhcp]
      alone -- plain
    }""")
    assert data["hosts"] == {
        "plain": {"switch": "a"},
        "twice": {"switch": "a", "port": 3},
        "named": {"switch": "b"},
    }
    assert sorted(notes) == [
        "kept only the first link of 1 host: twice",
        "left out 1 host on no switch: alone",
        "left out 1 link between two hosts",
        "left out the ip of 1 host: it is no IPv4 address",
        "left out the port of 1 link to a host: it must be an OpenFlow port number",
        "left out the speed and delay of 1 link to a host",
    ]
    assert len(hitless.load_scenario(with_flows(data, 2, 0, print)).flows) == 2


def test_a_graph_of_nothing_but_servers_keeps_them_as_switches(imported):
    assert list(imported("graph { node [type=server]; a -- b }")["switches"]) == ["a", "b"]


def test_a_switchs_id_in_dot_is_its_dpid_unless_it_is_repeated(imported, notes):
    data = imported("graph { node [type=switch]; a [id=7]; b [id=8]; c [id=8]; d [dpid=beef] }")
    assert data["switches"] == {"a": {"dpid": 7}, "b": {}, "c": {}, "d": {}}
    for words in ("took the id of 3", "dpid of 2 switches: another", "dpid of 1 switch: write"):
        assert sum(words in note for note in notes) == 1
