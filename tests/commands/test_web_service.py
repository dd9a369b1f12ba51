"""The live page for one who sells circuits: finding them, their outages, and editing safely."""

import re
import signal
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.commands.test_web_operations import fill, is_wholly_in_view
from tests.support.browser import button, click_out, names
from tests.support.rig import TOPOLOGIES, eventually, fan, scenario_data


def circuit(port, vlan, middle, **more):
    ends = [{"switch": switch, "port": port, "vlan": vlan} for switch in "st"]
    return {"ends": ends, "demand": 1, "path": ["s", middle, "t"], **more}


def customers():
    circuits = {f"c{n}": circuit(17, 100 + n, "a" if n < 6 else "b") for n in range(10)}
    circuits |= {"range": circuit(7, "200-300", "c"), "x170": circuit(70, 7, "c", apart_from="c0")}
    return fan({"web": ("a", 1)}) | {"circuits": circuits}


def open_editor(page, name):
    page.get_by_label("Search the table").fill(name)
    button(page.locator("#rows"), name).click()
    button(page, "Edit…").click()


@pytest.mark.parametrize("width", [390, 1280])
def test_circuits_are_found_by_value_and_by_failure_and_show_their_outages(rig, page, width):
    r = rig(customers())
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(r.controller.url)
    on_a = ["web", *(f"c{n}" for n in range(6))]
    for text, found in (
        ("port 7", ["range"]),
        ("VLAN 250", ["range"]),
        ("vlan 7", ["x170"]),
        ("s:17/103", ["c3"]),
        ("t port 17 vlan 109", ["c9"]),
        ("a port 17", []),
        ("switch a", on_a),
    ):
        page.get_by_label("Search the table").fill(text)
        expect(names(page)).to_have_text(found or ["Nothing matches."])
    for cell in page.locator("#rows tr").first.locator("td:visible").all():
        box = cell.bounding_box()
        assert box["x"] + box["width"] <= width
        assert cell.evaluate("it => it.scrollWidth <= it.clientWidth + 1")

    button(page, "Hide map").click()
    page.get_by_role("button", name=re.compile("^Links")).click()
    button(page.locator("#rows"), "s – a").click()
    button(page, "1 flow and 6 circuits down until moved").click()
    expect(names(page)).to_have_text(on_a)
    eventually(lambda: is_wholly_in_view(page, names(page).first))

    r.do(lambda: r.network.set_link(("s", "a"), False))
    button(page, "3 more").click()
    expect(names(page)).to_have_text(on_a[1:])
    r.do(lambda: r.network.set_link(("s", "a"), True))
    expect(page.locator("#attention")).not_to_contain_text("circuits down")
    button(page, "Remove the filter: down: the link s – a is down (port 1 of s)").click()
    button(page.locator("#rows"), "c1").click()
    button(page, "History").click()
    expect(page.locator(".outages")).to_contain_text(re.compile("1 outage in.*for .*s – a is down"))


def test_an_edit_undoes_nobody_elses_and_says_what_it_would_cost(rig, page):
    def ends(*vlans):
        both = zip("st", vlans, strict=True)
        return [{"switch": switch, "port": 17, "vlan": vlan} for switch, vlan in both]

    data = customers()
    for link in data["links"]:
        link["delay"] = "5ms"
    r = rig(data)
    page.goto(r.controller.url)
    open_editor(page, "c1")
    message = page.locator("#service-message")
    for fields, words in (
        ({"demand": ""}, "Give a demand"),
        ({"demand": "1", "max_delay": "1ms"}, "“Delay limit”"),
        ({"max_delay": "", "vlan0": "9999"}, "First end, VLAN: "),
    ):
        fill(page, fields)
        button(page, "Dry run").click()
        expect(message).to_contain_text(words)
    r.api.call("PUT", "/v1/circuits/c1", {"ends": ends(101, 502)})
    fill(page, {"vlan0": "501"})
    button(page, "Dry run").click()
    expect(button(page, "Save")).to_be_enabled()
    r.api.call("PUT", "/v1/circuits/c1", {"demand": 2})
    button(page, "Save").click()
    expect(message).to_contain_text("Someone else")
    for name in ("Dry run", "Save"):
        button(page, name).click()
    expect(page.locator("#details")).to_contain_text("VLAN 501 ↔ t port 17 VLAN 502")
    assert r.api.get("/v1/circuits/c1")["demand"] == 2

    button(page, "Edit…").click()
    fill(page, {"place1": "d"})
    button(page, "Dry run").click()
    expect(page.locator("#service-plan")).to_contain_text("causes an outage")
    expect(button(page, "Save, with an outage")).to_be_enabled()
    r.api.call("PUT", "/v1/circuits/c1", {"ends": ends(501, 503)})
    button(page, "Dry run").click()
    expect(message).to_contain_text("Someone else has changed its second end")
    r.plane.violations.clear()  # The simulated customer has kept to its first VLANs.


def test_a_window_ends_only_when_that_is_confirmed_and_errors_give_local_times(rig, page):
    r = rig(fan({"f": ("a", 1)}))
    now = datetime.now(UTC)
    times = {"start": now.isoformat(), "end": (now + timedelta(hours=3)).isoformat()}
    r.api.call("POST", "/v1/windows", {"switches": ["a"], **times})
    page.goto(r.controller.url)
    expect(page.locator("#windows")).to_contain_text("The work may begin")
    button(page, "Change the end…").click()
    page.get_by_label("New end").fill("2020-01-01T02:00")
    button(page, "Set the end").click()
    expect(page.locator("#windows")).to_contain_text("would end now")
    assert r.api.get("/v1/windows")[0]["state"] == "ready"
    button(page, "End the window").click()
    eventually(lambda: r.api.get("/v1/windows")[0]["state"] == "ended")

    button(page.locator("#kinds"), "Drain").click()
    page.locator('[data-switch="b"]').click()
    page.get_by_label("Book a window for later").check()
    page.get_by_label("Empty by").fill("2020-01-01T02:00")
    page.get_by_label("Until").fill("2020-01-01T04:00")
    button(page, "Preview").click()
    expect(page.locator("#message")).to_contain_text(
        re.compile("Empty by: Wed,? 1 Jan 2020.*02:00")
    )


def test_a_deadlock_points_to_detours_and_a_frozen_or_new_controller_shows(rig, page):
    r = rig(TOPOLOGIES / "swap.yaml")
    r.api.call("PUT", f"/v1/flows/{min(r.scenario.flows)}", {"description": "old state"})
    page.goto(r.controller.url)
    click_out(page, scenario_data("swap")["reroute"])
    expect(page.locator("#plan")).to_contain_text("Allow detours")
    expect(page.locator("#events")).to_contain_text("old state")
    r.controller.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#contact")).to_contain_text("does not answer", timeout=12_000)
    finally:
        r.controller.process.send_signal(signal.SIGCONT)
    r.controller.stop()
    for file in r.state.parent.glob("state.db*"):
        file.unlink()
    r.controller.start()
    expect(page.locator("#events")).not_to_contain_text("old state")


def test_a_token_that_only_reads_is_marked_and_can_be_changed(rig, page, tmp_path):
    (tokens := tmp_path / "tokens").write_text(f"noc read {'r' * 20}\nann write {'w' * 20}\n")
    tokens.chmod(0o600)
    page.goto(rig(fan({"f": ("a", 1)}), f"--tokens={tokens}").controller.url)
    for secret, account, may_write in (("r", "noc read-only", False), ("w", "ann Sign", True)):
        page.get_by_label("Token").fill(secret * 20)
        button(page, "Connect").click()
        expect(page.locator("#account")).to_contain_text(account)
        click_out(page, {"f": [*"sbt"]})
        expect(page.locator("#plan")).to_contain_text("to move")
        expect(button(page, "Run")).to_be_enabled(enabled=may_write)
        button(page, "Sign out").click()
