import json

import pytest
import yaml
from typer.testing import CliRunner

import hitless
from hitless.cli.main import app
from hitless.model.errors import ScenarioError

NETWORK = "source,target,capacity\na,b,100\nb,c,100\nc,d,10\nd,a,10\n"
SNDLIB = """?SNDlib native format; type: network; version: 1.0
META (
  unit = KBITPERSEC
)
DEMANDS (
  one ( a c ) 1 12500.00 UNLIMITED
  two ( b a ) 1 3000 UNLIMITED
)
"""
XML = "<network><demands>{}</demands></network>".format(
    "".join(
        f"<demand><source>{a}</source><target>{b}</target><demandValue>{r}</demandValue></demand>"
        for a, b, r in (("a", "c", 12.5), ("b", "a", 3))
    )
)
NODE_LINK = {
    "nodes": [{"id": i, "name": name} for i, name in enumerate("cba")],
    "edges": [],
    "graph": {"demands": {"2": {"0": 12.5}, "1": {"2": 3}}},
}


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def with_matrix(tmp_path):
    def read(matrix, *options, network=NETWORK):
        (tmp_path / "net").write_text(network)
        (tmp_path / "matrix").write_text(matrix, encoding="utf-8")
        return run("import", tmp_path / "net", "--demands", tmp_path / "matrix", *options)

    return read


def demands(result):
    return {name: flow["demand"] for name, flow in yaml.safe_load(result.stdout)["flows"].items()}


@pytest.mark.parametrize(
    "matrix",
    [
        "a,c,12.5\nb,a,3\n",
        "a c 12.5M\nb a 3M\n",
        "\ufeffPeak hour\n\nTraffic (kbit/s);To;From\n12500;c;a\n3000;a;b\n",
        "src,dst,demand,unit\na,c,0.0125,Gbps\nb,a,3,Mbps\nTotal,,15.5,\n",
        "from;to;rate\na;c;10\na;c;2,5\nb;a;3\nc;c;9\nc;a;0\n",
        ",a,b,c\na,0,0,12.5\nb,3,-,\nc,0,0,0\n",
        "Traffic in Gbps\nfrom/to,a,b,c,Total\na,,,0.0125,1\nb,0.003,,,1\nTotal,1,1,1,1\n",
        "a b c\na 0 0 12.5\nb 3 0 0\nc 0 0 0\n",
        "DEMANDS 2\nlabel src dest bw\nd0 0 2 12500\nd1 1 0 3000\n",
        SNDLIB,
        XML,
        json.dumps(NODE_LINK),
    ],
)
def test_every_form_gives_the_same_flows_on_the_widest_shortest_paths(with_matrix, matrix):
    assert yaml.safe_load(with_matrix(matrix).stdout)["flows"] == {
        "a>c": {"demand": 12.5, "path": ["a", "b", "c"]},
        "b>a": {"demand": 3, "path": ["b", "a"]},
    }


def test_a_list_of_numbered_switches_is_not_taken_for_a_square(with_matrix):
    result = with_matrix("0,1,2\n1,2,5\n2,0,3\n", network="0,1,100\n1,2,100\n")
    assert demands(result) == {"0>1": 2, "1>2": 5, "2>0": 3}


@pytest.mark.parametrize(("scale", "rates"), [("2", [24, 6]), ("100%", [100, 25])])
def test_scaling_by_a_factor_or_to_a_fullest_link(with_matrix, scale, rates):
    result = with_matrix("a,c,12\nb,a,3\n", "--scale", scale)
    assert list(demands(result).values()) == rates
    assert len(hitless.load_scenario(yaml.safe_load(result.stdout)).flows) == 2


def test_what_is_left_out_or_assumed_is_reported(with_matrix):
    matrix = "a,c,1\na,c,1\na,a,1\na,x,1\nb,c,n/a\n"
    result = with_matrix(matrix, network=NETWORK + "x,y,5\n")
    assert demands(result) == {"a>c": 2}
    for words in ("to itself", "no path: a → x", "an earlier one", "no unit", "no value: line 5"):
        assert words in result.stderr


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        ("a,b,1\na,C,1\n", [], "matrix:2: unknown switch 'C'. Did you mean 'c'"),
        ("a,b,1\na,c,-1\n", [], "matrix:2: .*-1"),
        ("a;b;1,500\n", [], "matrix:1: '1,500' is ambiguous"),
        ("x,y,z\na,b,1\n", [], "matrix:1: these headings are not known"),
        (",a,b,c\na,0,1,2\nb,3,0\nc,1,1,0\n", [], "matrix:3: the row of 'b' has 3 cells"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 4 1\n", [], "matrix:3: there is no node 4"),
        (SNDLIB.replace("1 3000", "3000"), [], "matrix:7: .* does not fit DEMANDS"),
        (json.dumps(NODE_LINK | {"graph": {"demands": [1]}}), [], "graph.demands: .* no matrix"),
        ("", [], "holds no traffic"),
        ("a,b,1\n", ["--scale", "0"], "--scale: '0' is not a usable scale"),
        ("a,b,1\n", ["--scale", "1e-9"], "Change --scale"),
        ("a,b,1\n", ["--flows", "3"], "Leave one out"),
    ],
)
def test_bad_matrices_name_the_place_and_the_cure(with_matrix, matrix, options, words):
    with pytest.raises(ScenarioError, match=words):
        with_matrix(matrix, *options)


def test_a_backbone_over_capacity_is_rebalanced_but_not_planned(tmp_path):
    name, file = "sndlib/abilene", tmp_path / "abilene.yaml"
    imported = run("import", name, "--demands", name, "--scale", "120%")
    assert "left out the demands" not in imported.stderr
    file.write_text(imported.stdout)
    answer = json.loads(run("rebalance", file, "--json", "--max-moves", 3).stdout)
    before, after, bound = answer["fullest"].values()
    assert before["share"] == pytest.approx(1.2) and bound <= after["share"] < 1.1
    assert 0 < len(answer["paths"]) <= 3 and answer["rounds"]
    with pytest.raises(ScenarioError, match="starts over capacity"):
        run("plan", file)


def test_a_matrix_may_name_a_graphs_hosts(tmp_path):
    graph, matrix = tmp_path / "net.dot", tmp_path / "matrix.csv"
    graph.write_text("graph { h1 [type=host]; h2 [type=host]; h1 -- a; a -- b; b -- h2 }")
    matrix.write_text("h1,h2,3\n")
    assert demands(run("import", graph, "--demands", matrix)) == {"a>b": 3}
