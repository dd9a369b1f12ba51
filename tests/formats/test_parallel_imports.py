import pytest

import hitless
from hitless.lab.sample import with_demands, with_flows
from tests.formats.test_controller_topologies import both_ways, kytos_port, onos_point, ryu_port

NODES = [{"id": "a"}, {"id": "b"}]
TWO = [
    {"source": "a", "target": "b", "name": "north", "capacity": 10},
    {"source": "a", "target": "b", "name": "south", "capacity": 40},
]


def brief(data):
    return [(link.get("name"), link["capacity"]) for link in data["links"]]


@pytest.mark.parametrize(
    "content",
    [
        """graph [ node [ id 0 ] node [ id 1 ]
        edge [ source 0 target 1 id "north" bw 10 ] edge [ source 1 target 0 label "south" bw 40 ] ]
        """,
        """<graphml><graph><node id="a"/><node id="b"/>
        <edge id="north" source="a" target="b" bw="10"/>
        <edge id="south" source="b" target="a" bw="40"/></graph></graphml>""",
        {"nodes": NODES, "links": TWO},
        "graph { a -- b [name=north, bw=10]; b -- a [label=south, bw=40] }",
        "digraph { a->b [id=north, bw=10]; a->b [id=south, bw=40]; b->a [bw=40]; b->a [bw=10] }",
        "Id,From,To,Link name,Speed\n1,a,b,north,10\n2,a,b,south,40\n",
        "a b {'name': 'north', 'bw': 10}\na b {'name': 'south', 'bw': 40}\n",
        "NODES (\na\nb\n)\nLINKS (\nnorth ( a b ) 10 0 0 0 ( )\nsouth ( a b ) 40 0 0 0 ( )\n)",
        "NODES 2\nlabel\na\nb\nEDGES 4\nlabel src dest bw\n"
        "north 0 1 10000\nsouth 0 1 40000\nx 1 0 40000\ny 1 0 10000\n",
        {
            "links": {
                name: {
                    "endpoint_a": kytos_port(1, port, port * 125_000),
                    "endpoint_b": kytos_port(2, port, port * 125_000),
                    "metadata": {"link_name": name},
                }
                for name, port in (("north", 10), ("south", 40))
            }
        },
    ],
    ids=range(10),
)
def test_parallel_links_keep_their_names_and_capacities(imported, notes, content):
    assert brief(imported(content)) == [("north", 10), ("south", 40)]
    assert sum("kept 2 parallel links" in note for note in notes) == 1
    assert not [note for note in notes if "name'" in note or "'label'" in note]


@pytest.mark.parametrize("other", ["same", "a", "7", "10 Gbps", ""])
def test_a_name_that_will_not_do_is_made_up(imported, notes, other):
    data = imported(f"from,to,bw,name\na,b,1,{other}\na,b,2,own\nb,a-b-1,3,same\n")
    assert brief(data) == [("a-b-3", 1), ("own", 2), (None, 3)]
    assert "made up names for 1 parallel link with no usable, unique name" in notes
    assert "left out the name of 1 link with no parallel link" in notes


@pytest.mark.parametrize(
    "content",
    [
        "a,b,10\nb,a,40\n",
        "from,to,bw,id\na,b,10,ab\nb,a,40,ba\n",
        "from,port,to,port,bw\na,Gi0/1,b,Gi0/2,10\nb,Gi0/2,a,Gi0/1,40\n",
        "graph { a:p1 -- b:p2 [bw=10]; b:p2 -- a:p1 [bw=40] }",
        "NODES (\na\nb\n)\nLINKS (\nL1 ( a b ) 10 0 0 0 ( )\nL2 ( b a ) 40 0 0 0 ( )\n)",
        {"nodes": NODES, "links": [TWO[0], TWO[1] | {"source": "b", "target": "a"}]},
    ],
    ids=range(6),
)
def test_an_entry_for_each_direction_makes_one_link(imported, notes, content):
    assert brief(imported(content)) == [(None, [10, 40])]
    assert any("opposite directions for one link, 1 time: a – b" in note for note in notes)


@pytest.mark.parametrize(
    ("rows", "capacities"),
    [
        ("a,,b,,1\nb,,a,,1\nb,,c,,3\n", [1, 3]),
        ("a,,b,,1\nb,,a,,2\nb,,c,,3\n", [1, 2, 3]),
        ("a,,b,,1\na,,b,,2\nb,,a,,2\nb,,a,,1\n", [1, 2]),
        ("a,p1,b,p1,1\nb,p2,a,p2,1\n", [1, 1]),
        ("a,1,b,1,1\na,1,b,1,1\n", [1]),
    ],
)
def test_opposite_rows_are_parallel_only_if_something_tells_them_apart(imported, rows, capacities):
    links = imported(f"from,port,to,port,bw\n{rows}")["links"]
    assert [link["capacity"] for link in links] == capacities


@pytest.mark.parametrize("point", [ryu_port, onos_point])
def test_a_controllers_directions_are_matched_by_their_ports(imported, notes, point):
    first, second, stale = (
        both_ways(point(1, a), point(2, b)) for a, b in ((1, 5), (2, 6), (2, 7))
    )
    answer = {"links": [first[0], second[1], second[0], first[1], stale[0]]}
    links = imported(answer, answer)["links"]
    assert [(x["name"], x["ports"]) for x in links] == [("s1-s2-1", [1, 5]), ("s1-s2-2", [2, 6])]
    assert "left out the link s1 – s2 on ports 2 and 7: an earlier link has one of them" in notes


def test_generated_flows_use_parallel_links(imported):
    data = imported("a,b,10\na,b,40\nb,c,40\nb,c,40\na,d,5\nd,c,5\n")
    flows = with_demands(data, {("a", "c"): 10**6}, (0.5, True), print)["flows"]
    assert flows == {"a>c": {"demand": 20, "path": ["a", "a-b-2", "b", "c"]}}
    scenario = hitless.load_scenario(with_flows(data, 30, 0, print))
    assert len(scenario.flows) == 30 and hitless.plan(scenario).rounds
    assert any(set(path) & scenario.network.parallel.keys() for path in scenario.reroute.values())
