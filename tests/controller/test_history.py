"""Events, and the tokens that name their actors."""

import json
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from hitless.cli.client import Client
from tests.support.rig import eventually, fan, run, via
from tests.support.world import SPARE_PORT

ENDS = [{"switch": switch, "port": SPARE_PORT, "vlan": 5} for switch in "st"]
ODD = "<b>\x1b[2J\r\ndata: x\n\n'; --"


def texts(r, query=""):
    return [event["text"] for event in r.api.get(f"/v1/events?{query}")][::-1]


def test_a_circuits_whole_life_is_told_also_after_it_is_deleted(virtual):
    r = virtual(fan({"other": ("d", 1)}), "--heal")
    for end in ENDS:
        r.switches[end["switch"]].set_port(end["port"], True)
    r.api.call("PUT", "/v1/circuits/acme", {"ends": ENDS, "demand": 1, "path": list("sat")})
    r.api.call("PUT", "/v1/circuits/acme", {"demand": 2})
    drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})
    r.api.call("DELETE", f"/v1/drains/{drain['id']}")
    r.cut("s", "b")
    eventually(lambda: r.api.get("/v1/events?limit=1")[0]["kind"] == "up")
    r.api.call("DELETE", "/v1/circuits/acme")
    r.controller.stop(kill=True)
    r.controller.start()
    events = r.api.get("/v1/events?flow=acme")[::-1]
    kinds = ["put", "put", "drain", "lift", "link", "down", "heal", "up", "delete"]
    assert [event["kind"] for event in events] == kinds
    assert [events[1][when]["acme"]["demand"] for when in ("before", "after")] == [1, 2]
    assert (events[1]["actor"], events[1]["address"]) == ("anonymous", "127.0.0.1")
    assert (events[6]["actor"], events[8]["after"]) == ("hitless", {"acme": None})
    assert texts(r, f"flow=acme&limit=1&before={events[2]['id']}") == [events[1]["text"]]
    assert not any("acme" in text for text in texts(r, "flow=other"))
    assert [line for line in r.controller.messages if "heal" in line and "acme" in line]


def test_a_flood_of_faults_erases_no_change(virtual, monkeypatch):
    monkeypatch.setattr("hitless.store.journal.EVENTS", 10)
    r = virtual(fan({"p": ("a", 1)}))
    r.api.reroute(via(p="b"))
    for up in (False, True) * 80:
        r.network.set_link(("s", "d"), up)
        eventually(lambda up=up: r.link("s", "d")["state"] == ("up" if up else "down"))
    kinds = [event["kind"] for event in r.api.get("/v1/events?limit=200")]
    assert kinds.count("reroute") == 1 and 10 <= kinds.count("link") < 160


@pytest.mark.parametrize("store", ["file", "database"])
def test_the_stream_misses_nothing_and_a_deaf_listener_holds_up_nothing(rig, request, store):
    server = store == "database" and request.getfixturevalue("database_server")
    r = rig(fan({"p": ("a", 1)}), *([f"--state={server.new_database()}"] if server else []))
    url = r.controller.url
    command = [sys.executable, "-m", "hitless", "events", "p", "--follow", "--url", url]
    with socket.socket() as deaf, subprocess.Popen(command, stdout=-1, text=True) as follower:
        try:
            deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            deaf.connect(("127.0.0.1", urlsplit(url).port))
            deaf.send(b"GET /v1/events HTTP/1.1\r\nHost: localhost\r\n")
            deaf.send(b"Accept: text/event-stream\r\n\r\n")
            assert "file: add p" in follower.stdout.readline()
            assert "hitless: install p" in follower.stdout.readline()
            last = r.api.get("/v1/events")[0]["id"]
            for number in range(30):
                r.api.call("PUT", "/v1/flows/p", {"description": f"{ODD}{number}" * 20})
            lines = [follower.stdout.readline() for _ in range(30)]
        finally:
            follower.terminate()
    assert all("change p (description" in line and "\x1b" not in line for line in lines)
    stream = r.api.stream("/v1/events?flow=p", last)
    for number in range(30):
        assert next(stream)["after"]["p"]["description"] == f"{ODD}{number}" * 20
    stream.close()
    assert "\x1b" not in "".join(r.controller.messages)


def test_named_tokens_read_or_write_reload_and_are_never_shown(rig, tmp_path):
    (file := tmp_path / "tokens").write_text("# ours\nnoc write s3cret-1\nwall read s3cret-2\n")
    r = rig(fan({"p": ("a", 1)}), f"--tokens={file}", HITLESS_TOKEN="s3cret-0")
    old, noc, wall, new = (Client(r.controller.url, f"s3cret-{n}") for n in range(4))
    assert [wall.send("GET", path)[0] for path in ("/v1/flows", "/metrics")] == [200, 200]
    assert wall.send("POST", "/v1/plans", {"paths": via(p="b")})[0] == 200
    for method, path in (("POST", "/v1/reroutes"), ("DELETE", "/v1/flows/p")):
        assert wall.send(method, path, {"paths": via(p="b")})[0] == 403
    assert new.send("GET", "/v1/flows")[0] == 401
    # A file with Windows line ends leaves one on the token.
    preview = run("rebalance", "--dry-run", HITLESS_URL=wall.url, HITLESS_TOKEN="s3cret-2\r")
    assert preview.returncode == 0
    assert noc.reroute(via(p="b"))["state"] == old.reroute(via(p="c"))["state"] == "done"
    assert [event["actor"] for event in wall.get("/v1/events?limit=2")] == ["token", "noc"]

    file.write_text("noc s3cret-3\n")
    r.reload()
    assert r.logged("line 1") and noc.send("GET", "/v1/flows")[0] == 200
    refused = run("serve", r.file, "--tokens", file)
    assert refused.returncode == 2 and "line 1" in refused.stderr
    file.write_text("s3cret-4-in-the-wrong-column write noc\n")
    r.reload()
    assert r.logged("seems to have its token before its name")
    file.write_text("noc write s3cret-3\n")
    r.reload()
    eventually(lambda: noc.send("GET", "/v1/flows")[0] == 401)
    eventually(lambda: "changing those of noc and wall" in json.dumps(new.get("/v1/events")))
    assert "s3cret" not in json.dumps([new.get("/v1/events"), r.controller.log, refused.stderr])


def test_a_restore_records_that_the_drain_is_lifted(virtual):
    r = virtual(fan({"p": ("a", 1)}))
    drain = r.api.call("POST", "/v1/drains?wait=true", {"switches": ["a"]})
    r.api.call("DELETE", f"/v1/drains/{drain['id']}?restore=true&wait=true")
    lifted, moved = r.api.get("/v1/events?flow=p&limit=2")
    assert (lifted["text"], moved["kind"]) == ("lift the drain of a", "reroute")


@pytest.mark.parametrize("name", ["north", "south"])
def test_a_refusal_calls_a_parallel_link_by_its_name(virtual, name):
    links = [{"name": own, "ends": ["s", "t"], "capacity": 1} for own in ("north", "south")]
    body = {"path": ["s", name, "t"], "demand": 2}
    _, answer = virtual({"links": links}).api.send("PUT", "/v1/flows/p", body)
    assert f"on s → {name} → t, where" in answer["detail"]


def test_an_event_calls_a_parallel_link_by_its_name(virtual):
    links = [{"name": name, "ends": ["s", "t"], "capacity": 1} for name in ("north", "south")]
    r = virtual({"links": links})
    drain = r.api.call("POST", "/v1/drains?wait=true", {"links": ["north"]})
    r.api.call("DELETE", f"/v1/drains/{drain['id']}")
    lifted, drained = r.api.get("/v1/events?limit=2")
    assert lifted["text"] == "lift the drain of north (s – t)"
    assert drained["text"] == "drain north (s – t), moving no flow"
    assert r.api.get(f"/v1/events?after={drained['id']}") == [lifted]
