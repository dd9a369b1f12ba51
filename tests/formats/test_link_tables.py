import pytest

import hitless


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
        "Backbone links\nAs of May,,\nFrom,To,Capacity\n,,Gbit/s\nKöln,Bonn,2.5\nTotal,,2.5\n",
        "Capacities in Gbps\nOrigin;Destination Node Name;Link speed\nKöln;Bonn;2,5\n;;2,5\n",
        "A-End Device,Z-End Device,BW\n-,-,[Mbps]\nKöln,Bonn,2500\nTotal:,1 link,2500\nNot final\n",
        "#,Endpoint 1,Endpoint 2,Port speed\n1,Köln,Bonn,2500\n",
        "| Site | Site | Gbps |\n|---|---|---|\n| Köln | Bonn | 2.5 |\n",
        "Köln Bonn 2500\n",
        "```csv\nKöln,Bonn,２５００．０\n```\n",
        "Köln Bonn\t2,5G\n",
        "% exported\n2 1\n  Köln   Bonn  2.5 Gbps  # leased\n",
        '# source target capacity (Gbit/s)\n"Köln" Bonn 2.5\n',
        "Our links\nsrc dst bw\nKöln Bonn 2500\nTotal 2500\n",
        "Köln Bonn {'capacity': 2500, 'weight': 3}\n",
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
        "Node 1,Node 2,Port 1,Port 2,Speed\nx,y,7,9,10\ny,x,9,7,10\n",
        "StartDevice,StartPort,EndDevice,EndPort,BandWidth\nx,7,y,9,10\n",
        "Switch,Port,Switch,Port,Speed\nx,7,y,9,10\n",
        "Hostname,Local Port No,Remote Host,Remote Port No,Speed\nx,7,y,9,10\n",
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
        ("Plan B\nfrom,to,bw\nx,y,1\nSum,,1\n", "line 1 ('Plan B') and line 4 ('Sum 1')"),
        ("from,to,bw\nx,y,1\n#N/A,y,1\n", "skipped 1 row"),
        ("from,to,bw,delay\nx,y,1,5\n", "left out the delay of 1 link"),
        ("x y 3\n", "took the third column for capacity"),
        ("node1 node2\nx y\n", "for headings"),
    ],
)
def test_what_a_csv_loses_or_may_not_mean_is_reported(imported, notes, table, words):
    imported(table)
    assert words in notes[0]


@pytest.mark.parametrize(
    ("cells", "rates"),
    [
        (["2 500,5", "1\N{NARROW NO-BREAK SPACE}000", "1’000.5"], [2500.5, 1000, 1000.5]),
        (["1,000,000", "2,500.5", "1,00,000", "10,000"], [10**6, 2500.5, 10**5, 10**4]),
        (["1.000.000", "2.500,5", "10.000", "0,125"], [10**6, 2500.5, 10**4, 0.125]),
        (["10,000", "2,488", "155"], [10**4, 2488, 155]),
        (["2.5", "1.250"], [2.5, 1.25]),
    ],
)
def test_digits_may_be_grouped(imported, cells, rates):
    rows = "".join(f"hub;s{number};{cell}\n" for number, cell in enumerate(cells))
    assert [link["capacity"] for link in imported(rows)["links"]] == rates


@pytest.mark.parametrize(
    ("table", "pairs"),
    [
        ("x\ty\t1\ny z 1\n", [["x", "y"], ["y", "z"]]),
        ("1 2\n2 3\n", [["1", "2"], ["2", "3"]]),
        ("node1 node2\nnode2 node3\n", [["node1", "node2"], ["node2", "node3"]]),
        ("Site 1,Site 2\nSite 2,Site 3\n", [["Site 1", "Site 2"], ["Site 2", "Site 3"]]),
        (
            "New York  Boston  1\nBoston    Albany  1\n",
            [["New York", "Boston"], ["Boston", "Albany"]],
        ),
        ("Total,Paris,1\nParis,Lyon,1\n", [["Total", "Paris"], ["Paris", "Lyon"]]),
    ],
)
def test_names_are_not_taken_for_anything_else(imported, table, pairs):
    assert [link["ends"] for link in imported(table)["links"]] == pairs


@pytest.mark.parametrize("heading", ["Delay (µs)", "Latency in microseconds", "Delay\n,,us"])
def test_a_delay_has_the_unit_of_its_column(imported, heading):
    assert imported(f"from,to,{heading}\nx,y,500\n")["links"][0]["delay"] == "0.5ms"


def test_a_table_keeps_dpids(imported):
    assert imported("src_dpid,src_port,dst_dpid,dst_port\n0x1f,1,7,2\n") == {
        "switches": {"0x1f": {"dpid": 31}, "7": {"dpid": 7}},
        "links": [{"ends": ["0x1f", "7"], "capacity": 1000, "ports": [1, 2]}],
    }


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("Von,Nach,Tempo\na,b,1\n", ":1: .* no known headings"),
        ('from,to,capacity\na,b,"1,000"\n', ":2: '1,000' is ambiguous"),
        ("from;to;capacity\na;b;1.000\n", ":2: '1.000' is ambiguous"),
        ("from;to;capacity\na;b;2,488\nb;c;155\n", ":2: '2,488' is ambiguous"),
        ("from,to,capacity\na,b,2,5\n", ":2: .* more cells"),
        ("from,to,capacity (MB/s)\na,b,2\n", "bytes"),
        ("from,to,Mbps\n,,Gbps\na,b,2\n", ":2: the unit 'Gbps' differs"),
        ("from,to\na,\n", ":2: .* two switches"),
        ("from,to\na,b\nc,\n", ":3: .* two switches"),
        ("from,port,to,port\na,1,b,1\na,1,c,1\n", "a – c: port 1 is repeated"),
    ],
)
def test_a_bad_table_is_explained(imported, table, words):
    with pytest.raises(hitless.ScenarioError, match=words):
        imported(table)
