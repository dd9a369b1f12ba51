"""An operator's day on the live page: editing, windows, history, and what a failure would do."""

import re
from datetime import UTC, datetime, timedelta
from graphlib import TopologicalSorter

from playwright.sync_api import expect

from tests.support.browser import SERVICES, button, click_out, names, press
from tests.support.rig import NEW, ROOT, eventually, fan, network

ODD = "<img src=x onerror=x()> & co"


def fill(page, fields):
    for name, value in fields.items():
        page.locator(f'#service [name="{name}"]').fill(value)


def is_wholly_in_view(page, locator):
    box, size = locator.bounding_box(), page.viewport_size
    across = 0 <= box["x"] <= size["width"] - box["width"]
    return across and 0 <= box["y"] <= size["height"] - box["height"]


def test_a_circuit_is_added_changed_and_deleted_and_its_history_stays(rig, page):
    r = rig(SERVICES)
    r.do(lambda: [r.switches[name].set_port(8, True) for name in "st"])
    page.goto(r.controller.url)
    press(page, "Circuits")
    button(page, "Add a circuit…").click()
    ends = {"place0": "s", "port0": "8", "vlan0": "untagged", "place1": "t", "port1": "8"}
    fill(page, {**ends, "vlan1": "5", "description": ODD})
    for name, demand, trouble in (("acme", "1", "exists already"), ("a/b", "50", "Mbit/s")):
        fill(page, {"name": name, "demand": demand})
        button(page, "Dry run").click()
        expect(page.locator("#service-message")).to_contain_text(trouble)
        expect(button(page, "Save")).to_be_disabled()
    fill(page, {"demand": "1"})
    button(page, "Dry run").click()
    expect(page.locator("#service-plan")).to_contain_text("Its path would be s ↔ w ↔ t")
    assert len(r.api.get("/v1/circuits")) == 1
    button(page, "Save").click()
    expect(page.locator("#rows")).to_contain_text("s port 8 untagged ↔ t port 8 VLAN 5")

    button(page.locator("#rows"), "a/b").click()
    expect(page.locator("#details")).to_contain_text(ODD)
    expect(page.locator("#map .end")).to_have_text(["port 8 untagged", "port 8 VLAN 5"])
    button(page, "Edit…").click()
    r.api.call("PUT", "/v1/circuits/a/b", {"demand": 2})  # The form does not undo this.
    fill(page, {"vlan1": "6"})
    for name in ("Dry run", "Save"):
        button(page, name).click()
    expect(page.locator("#details")).to_contain_text("t port 8 VLAN 6")
    assert r.api.get("/v1/circuits/a/b")["demand"] == 2

    for name in ("History", "Edit…", "Delete…", "Delete the circuit"):
        assert len(r.api.get("/v1/circuits")) == 2
        button(page, name).click()
    expect(page.locator("#rows")).not_to_contain_text("a/b")
    expect(page.locator("#events li")).to_have_count(4)
    expect(page.locator("#events li").first).to_contain_text(re.compile("127.0.0.1.*delete a"))
    assert page.locator("img").count() == 0


def test_a_flow_between_hosts_is_added_to_an_empty_network_and_its_host_is_found(rig, page):
    hosts = {"h1": {"switch": "s"}, "h2": {"switch": "t"}}
    page.goto(rig(fan({}) | {"hosts": hosts}).controller.url)
    expect(page.locator("#attention")).to_contain_text("Nothing is forwarded")
    button(page, "Add a flow…").click()
    fill(page, {"name": "web", "from": "h1", "to": "h2", "demand": "95", "match": "tcp_dst=80"})
    for name in ("Dry run", "Save"):
        button(page, name).click()
    page.get_by_label("Search the table").fill("h2")
    expect(names(page)).to_have_text(["web"])
    expect(page.locator("#attention")).to_contain_text(re.compile("2 links nearly full.*at 95%"))
    press(page, "Hosts")
    button(page, "h2").click()
    expect(page.locator("#map .selected")).to_have_attribute("data-switch", "t")
    button(page, "t").click()
    expect(page.locator("#details")).to_contain_text("h2 on port")


def test_a_window_is_booked_extended_and_ended(rig, page):
    r = rig(fan({"p": ("a", 1)}), "--hold-down=0s")
    page.goto(r.controller.url)
    press(page, "Links")
    button(page, "Drain s – a").click()
    page.get_by_label("Book a window for later").check()
    page.get_by_label("Note", exact=True).fill(ODD)
    for start, trouble in (
        ("2037-10-25T02:30", "comes twice in Europe/Berlin"),
        ("2037-03-29T02:30", "does not exist in Europe/Berlin"),
        ("2020-01-01T02:00", "is past"),
    ):
        page.get_by_label("Empty by").fill(start)
        page.get_by_label("Until").fill("2037-12-01T04:00")
        button(page, "Preview").click()
        expect(page.locator("#message")).to_contain_text(trouble)
    page.get_by_label("Empty by").fill("2037-12-01T02:00")
    for name in ("Preview", "Book", "Change the end…"):
        button(page, name).click()
    page.get_by_label("New end").fill("2037-12-01T05:00")
    button(page, "Set the end").click()
    expect(page.locator("#windows")).to_contain_text(re.compile("02:00 CET to .* 05:00 CET"))
    (window,) = r.api.get("/v1/windows")
    assert (window["start"][:16], window["note"]) == ("2037-12-01T01:00", ODD)
    assert r.paths() == {"p": list("sat")}

    soon = datetime.now(UTC) + timedelta(seconds=1)
    r.api.call("PATCH", f"/v1/windows/{window['id']}", {"start": soon.isoformat()})
    expect(page.locator("#windows")).to_contain_text("The work may begin")
    expect(page.locator("#drains")).to_be_hidden()
    expect(page.locator("#events")).to_contain_text("may begin")
    for name in ("End now…", "End the window"):
        button(page, name).click()
    expect(page.locator("#windows")).to_be_hidden()
    assert r.paths() == {"p": list("sat")} and page.locator("img").count() == 0


def test_a_restore_is_previewed_undrained_and_a_lift_asks_first(rig, page):
    r = rig(fan({"p": ("a", 99)}))
    r.api.call("POST", "/v1/drains?wait=true", {"links": [["s", "a"]]})
    page.goto(r.controller.url)
    link = page.locator('[data-link="s – a"]')
    button(page, "Restore…").click()
    expect(page.locator("#plan")).to_contain_text("It fills s → a to 99%")
    expect(link).not_to_have_class(re.compile("drained"))
    button(page, "Before").click()
    expect(link).to_have_class(re.compile("drained"))
    for name in ("Clear", "Lift…", "Not now", "Lift…", "Lift the drain"):
        assert len(r.api.get("/v1/drains")) == 1
        button(page, name).click()
    expect(page.locator("#drains")).to_be_hidden()
    expect(page.locator("#rows")).to_contain_text("away from home")
    for name in ("Revert", "Preview", "Run"):
        button(page, name).click()
    eventually(lambda: r.paths() == {"p": list("sat")})


def test_two_flows_in_a_preview_differ_and_a_phone_sees_the_outcome(rig, page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(rig().controller.url)
    new_path = button(page, "New path for red")
    page.locator("#tables").scroll_into_view_if_needed()
    expect(new_path).to_be_visible()
    assert is_wholly_in_view(page, new_path)
    click_out(page, NEW)
    routes = page.locator("#map .route.new")
    expect(routes).to_have_count(2)
    # Finding and measuring them is one step, as the map may be redrawn at any moment.
    found = "[...document.querySelectorAll('#map .route.new')]"
    assert len(set(page.evaluate(f"{found}.map(it => getComputedStyle(it).stroke)"))) == 2
    button(page, "Run").click()
    expect(page.locator("#outcome")).to_contain_text("done")
    assert is_wholly_in_view(page, page.locator("#outcome"))


def test_what_a_failure_would_do_follows_the_network(rig, page):
    r = rig(network("st", "sat", "tz", safe="st", leaf="stz"), "--protect")
    page.goto(r.controller.url)
    risks = page.locator("#risks")
    expect(risks).to_contain_text("1 of 2 flows would ride out")
    expect(risks).to_contain_text("1 link would leave flows with no path: t – z (1)")
    r.plane.leaving.add("leaf")
    r.api.call("DELETE", "/v1/flows/leaf")
    expect(risks).to_contain_text("the flows through it have other paths")


def test_no_script_imports_itself_through_others():
    scripts = (ROOT / "controller/hitless/api/static").glob("*.js")
    imports = {path.name: re.findall(r'from "\./(.*)"', path.read_text()) for path in scripts}
    assert list(TopologicalSorter(imports).static_order())[-1] == "live.js"


def test_a_flow_that_loses_packets_is_marked_and_still_counts_as_exposed(rig, page):
    r = rig(network("sat", p="sat"), "--protect")
    r.plane.losing["a", "t"] = 0.25
    page.goto(r.controller.url)
    expect(page.locator("#map .pill.alarm")).to_contain_text("loses 2")
    expect(page.locator("#attention")).to_contain_text("1 flow losing packets")
    expect(page.locator("#attention")).to_contain_text("1 flow not fully protected")
