"""Nothing changes on a request that did not ask for it."""

import pytest
from openapi_spec_validator import validate

from tests.support.rig import Rig, eventually, fan, run, via


def times(year):
    return {"start": f"{year}-01-01T02:00:00Z", "end": f"{year}-01-01T04:00:00Z"}


ENDS = [{"switch": "s", "port": 11}, {"switch": "t", "port": 11}]
OTHER_ENDS = [end | {"port": 12} for end in ENDS]
REQUESTS = [
    ("PUT", "/v1/flows/{name}", "new", {"demand": 1, "path": ["s", "b", "t"]}),
    ("PUT", "/v1/flows/{name}", "p", {"demand": 2, "path": ["s", "b", "t"]}),
    ("DELETE", "/v1/flows/{name}", "p", None),
    ("PUT", "/v1/circuits/{name}", "new", {"demand": 1, "ends": OTHER_ENDS}),
    ("PUT", "/v1/circuits/{name}", "acme", {"avoid": ["a"]}),
    ("DELETE", "/v1/circuits/{name}", "acme", None),
    ("POST", "/v1/plans", "", {"paths": via(p="b")}),
    ("POST", "/v1/reroutes", "", {"paths": via(p="b")}),
    ("POST", "/v1/reroutes/{id}/cancel", "stalled", None),
    ("POST", "/v1/reroutes/{id}/next", "paused", None),
    ("POST", "/v1/drains", "", {"switches": ["b"]}),
    ("POST", "/v1/rebalances", "", {}),
    ("DELETE", "/v1/drains/{id}", "drain", None),
    ("POST", "/v1/reverts", "", {}),
    ("POST", "/v1/windows", "", {"switches": ["b"], **times(2098)}),
    ("PATCH", "/v1/windows/{id}", "window", times(2097)),
    ("DELETE", "/v1/windows/{id}", "window", None),
]


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """A network with a circuit, a drain, and a stalled and a paused reroute."""
    data = fan({"p": ("a", 1), "q": ("a", 1), "r": ("a", 1)})
    data["circuits"] = {"acme": {"ends": ENDS, "demand": 1, "path": ["s", "a", "t"]}}
    with Rig(data, tmp_path_factory.mktemp("rig")) as r:
        r.ids = {"drain": r.api.call("POST", "/v1/drains?wait=true", {"switches": ["c"]})["id"]}
        window = {"switches": ["b"], **times(2099)}
        r.ids["window"] = r.api.call("POST", "/v1/windows", window)["id"]
        r.ids["paused"] = r.reaches(r.start(via(r="b"), step=True), "paused")["id"]
        r.unplug("d")
        r.ids["stalled"] = r.reaches(r.start(via(q="d")), "stalled")["id"]
        yield r


def everything(r):
    kinds = ("flows", "circuits", "drains", "reroutes", "windows", "events")
    lists = [r.api.get(f"/v1/{what}") for what in kinds]
    counted = dict.fromkeys(("measured", "delivered", "loss"))
    return r.plane.changes, [[item | counted for item in items] for items in lists]


def address(r, route, name):
    return route.format(name=name, id=r.ids.get(name))


@pytest.mark.parametrize(("method", "route", "name", "body"), REQUESTS)
def test_a_dry_run_changes_nothing_and_an_unknown_parameter_is_refused(
    busy, method, route, name, body
):
    before, path = everything(busy), address(busy, route, name)
    status, answer = busy.api.send(method, f"{path}?dry_run=true", body)
    assert status == 200 and ("start" if "windows" in route else "rounds") in answer
    assert busy.api.send(method, path, (body or {}) | {"dry_run": True})[0] == 200
    for query in ("dryrun=true", "dry_run", "dry_run=maybe", "dry_run=false&dry_run=true"):
        status, answer = busy.api.send(method, f"{path}?{query}", body)
        assert status == 422 and "dry" in answer["detail"]
    assert busy.api.send(method, path, (body or {}) | {"dry-run": True})[0] == 422
    assert everything(busy) == before


def test_those_are_all_the_routes_that_change_something_and_the_document_is_valid(busy):
    document = busy.api.get("/openapi.json")
    routes = {(m.upper(), path) for path, own in document["paths"].items() for m in own}
    assert {r for r in routes if r[0] != "GET"} == {request[:2] for request in REQUESTS}
    validate(document)


def test_a_dry_run_shows_the_plan_or_the_refusal_that_the_request_would_get(busy):
    def dry(method, path, body=None):
        return busy.api.send(method, f"{path}?dry_run=true", body)

    rounds = dry("DELETE", "/v1/circuits/acme")[1]["rounds"]
    assert [(u["switch"], u["action"]) for u in rounds[0]] == [("s", "remove"), ("t", "remove")]
    added = dry("PUT", "/v1/circuits/new", {"demand": 1, "ends": OTHER_ENDS})[1]
    assert added["paths"]["new"] in (["s", "a", "t"], ["s", "b", "t"])
    assert dry("PUT", "/v1/circuits/new", {"demand": 1, "ends": ENDS})[0] == 409
    assert dry("PUT", "/v1/flows/new", {"demand": 999, "path": ["s", "b", "t"]})[0] == 409
    assert dry("POST", f"/v1/reroutes/{busy.ids['drain']}/cancel")[0] == 409
    assert [dry("DELETE", path)[0] for path in ("/v1/drains/x", "/v1/flows/x")] == [404, 404]


def test_the_commands_have_dry_runs_too(busy):
    before, url = everything(busy), busy.controller.url
    lifted = run("drain", "--switch", "c", "--lift", "--dry-run", "--url", url)
    assert lifted.returncode == 0 and "would be lifted" in lifted.stderr
    assert (
        "would be cancelled" in run("cancel", busy.ids["stalled"], "--dry-run", "--url", url).stdout
    )
    assert everything(busy) == before


def test_parameters_that_were_harmless_still_work(rig):
    r, body = rig(fan({})), {"demand": 1, "path": ["s", "b", "t"]}
    for query in ("wait=true", "wait=false", "wait", "dry_run=false&wait=1"):
        assert r.api.send("PUT", f"/v1/flows/new?{query}", body)[0] == 201
        assert eventually(lambda: r.api.get("/v1/flows?_=1"))[0]["state"] == "installed"
        assert r.api.send("DELETE", f"/v1/flows/new?{query}")[0] == 204
