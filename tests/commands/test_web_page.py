import json
import os
import re
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.pictures.layout import MAX_SWITCHES
from tests.support.browser import SERVICES, button, click_out, names, press
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, network, run, via


def test_a_reroute_is_clicked_out_previewed_and_run_with_a_token(rig, page):
    r = rig(ready=False, HITLESS_TOKEN="secret")
    r.api.wait_until_ready()
    r.api = Client(r.controller.url, "secret")
    page.goto(r.controller.url)
    for token in ("wrong", "“secret”", "secret"):
        expect(page.locator("#contact")).to_contain_text("Enter" if token == "wrong" else "wrong")
        page.get_by_label("Token").fill(token)
        button(page, "Connect").click()
    expect(page.locator("#summary")).to_contain_text("5 of 5 switches connected")
    expect(page.locator("#attention")).to_have_text("Nothing is wrong")
    click_out(page, NEW)
    button(page, "Round 3").click()
    expect(page.locator("#map .changing")).to_have_attribute("data-switch", "s")
    expect(page.locator('[data-link="w – t"] .half').first).to_have_class("half level4")
    button(page, "Before").click()
    expect(page.locator('[data-link="w – t"] .half').first).to_have_class("half level2")
    r.assert_on(OLD)
    button(page, "Run").click()
    expect(page.locator("#progress")).to_contain_text("is done")
    expect(page.locator(".lane > :first-child")).to_have_text(
        ["Plan", "Round 1", "Round 2", "Round 3", "Round 4"]
    )
    expect(page.locator(".stages")).to_contain_text("barriers")
    expect(page.locator("#rows")).to_contain_text("s → u → w → v → t")
    r.assert_on(NEW)


def test_a_drain_is_cancelled_run_and_restored_and_names_stay_text(rig, page):
    odd = "<script>x()</script><img src=x>"
    data = json.dumps(fan({odd + "f": ("a", 1)})).replace('"a"', json.dumps(odd))
    r = rig(json.loads(data), "--timeout=60s")
    page.goto(r.controller.url)
    button(page, odd + "f").click()
    expect(page.locator("#details")).to_contain_text(f"s → {odd} → t")
    page.keyboard.press("Escape")
    for outcome in ("rolled back", "done"):
        button(page, "Drain").click()
        page.locator("#map .link").first.dispatch_event("click")
        button(page, "Preview").click()
        r.switches["s"].silent = outcome == "rolled back"
        button(page, "Run").click()
        if outcome == "rolled back":
            expect(page.locator("#history")).to_contain_text("round 2 of 3")
            button(page, "Cancel reroute").click()
            # It is undone at once if the silent switch had not been sent its rule yet.
            expect(page.locator("#progress")).to_contain_text(re.compile("roll(ing|ed) back"))
            r.switches["s"].silent = False
        expect(page.locator("#progress")).to_contain_text(f"is {outcome}")
    assert r.paths() == {odd + "f": ["s", "b", "t"]}
    expect(page.locator("#drains")).to_contain_text(odd)
    button(page, "Restore…").click()
    button(page, "Run").click()
    expect(page.locator("#rows")).to_contain_text(f"s → {odd} → t")
    expect(page.locator("#drains")).to_be_hidden()
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)


def test_what_is_wrong_comes_first_and_is_not_shown_as_current_out_of_contact(rig, page):
    r = rig(fan({"p": ("a", 1), "q": ("b", 1)}), "--timeout=2s")
    r.cut("b", "t")
    r.do(lambda: r.plane.dead.update({("d", "t"), ("t", "d")}))
    r.switches["c"].silent = True
    stalled = r.start(via(p="c"))
    r.reaches(stalled, "stalled")
    assert [each["id"] for each in r.api.get("/v1/reroutes?ended=false")] == [stalled]
    # However many reroutes have ended since, one that is stalled is found.
    page.route("**/v1/reroutes?plans=false*", lambda route: route.fulfill(json=[]))
    page.goto(r.controller.url)
    concern = page.locator(".concern").filter
    expect(concern(has_text=re.compile("flows? down"))).to_contain_text("q: the link b – t is down")
    expect(concern(has_text=re.compile("links? silent"))).to_contain_text("d – t")
    expect(concern(has_text="1 reroute stalled")).to_contain_text(f"Reroute {stalled}: ")
    expect(names(page).first).to_have_text("q")
    expect(page.locator('.faulty[data-link="b – t"], .faulty[data-link="d – t"]')).to_have_count(2)
    expect(page).to_have_title(re.compile(r"\(\d+\) Hitless"))

    page.context.set_offline(True)
    expect(page.locator("#contact")).to_contain_text("does not answer. What is shown is from")
    expect(page).to_have_title("(no contact) Hitless")
    r.switches["c"].silent = False
    r.reaches(stalled)
    assert r.api.get("/v1/reroutes?ended=false") == []
    page.context.set_offline(False)
    expect(page.locator("#contact")).to_be_hidden()
    expect(page.locator("#attention")).not_to_contain_text("stalled")


def test_the_keyboard_alone_searches_sorts_zooms_and_rebalances(rig, page):
    flows = {f"f{i}": ("a", 0.05 * i) for i in range(1, 61)}
    r = rig(fan(flows), prepare=lambda network: network.plane.sending.update(f7=3e6))
    page.goto(r.controller.url)
    expect(page.locator("#pager")).to_contain_text("1–50 of 60")
    page.keyboard.press("/")
    page.keyboard.type("F5 a")
    expect(names(page)).to_have_text(["f5", *(f"f5{i}" for i in range(10))])
    press(page, "Stated Mbit")
    expect(names(page).first).to_have_text("f59")
    for key in ("/", "ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#details h2")).to_have_text("f58")
    expect(page.locator("#attention")).to_contain_text(re.compile(r"f7: sends [23]"))
    expect(button(page, "f58")).to_be_focused()

    page.locator("#map").focus()
    places = []
    for key in ("0", "+", "0", "ArrowLeft"):
        page.keyboard.press(key)
        page.evaluate("new Promise(requestAnimationFrame)")
        places.append(page.locator('[data-switch="s"]').bounding_box())
    assert [place == places[0] for place in places] == [True, False, True, False]

    press(page, "Rebalance")
    press(page, "Preview")
    expect(page.locator("#plan")).to_contain_text("Fullest link: 92% (s → a) now, 2")
    assert r.link("s", "a")["load"][0] == pytest.approx(91.5)
    press(page, "Run")
    expect(page.locator("#progress")).to_contain_text("is done")
    assert r.link("s", "a")["load"][0] < 30


def test_parallel_links_circuits_and_waypoints_are_shown_and_changed(rig, page):
    r = rig(SERVICES)
    page.goto(r.controller.url)
    button(page, "web").click()
    expect(page.locator("#details")).to_contain_text("via u")
    expect(page.locator("#map .waypoint")).to_have_attribute("data-switch", "u")
    one, two = (page.locator(f'[data-link="u – v (uv{n})"] .half').first for n in (1, 2))
    assert one.bounding_box() != two.bounding_box()
    for name in ("New path for web", "Finish by the shortest way"):
        button(page, name).click()
    expect(page.locator("#draft")).to_contain_text("web: s → u → uv1 → v → t")
    button(page, "Clear").click()

    press(page, "Circuits")
    expect(page.locator("#rows")).to_contain_text("s port 7 VLAN 100 ↔ t port 7 VLAN 200")
    for name in ("New path for acme", "u ", "v by uv2", "t ", "Preview"):
        press(page, name)
    expect(page.locator("#plan")).to_contain_text("1 circuit to move")
    press(page, "Run")
    expect(page.locator("#rows")).to_contain_text("s ↔ u ↔ uv2 ↔ v ↔ t")

    press(page, "Links")
    expect(page.locator("#rows tr", has_text="uv2")).to_contain_text("2 / 2")
    for name in ("Drain u – v (uv1)", "Preview", "Run"):
        button(page, name).click()
    expect(page.locator("#drains")).to_contain_text("uv1")
    eventually(lambda: r.paths() == {"web": ["s", "u", "uv2", "v", "t"]})


def test_a_network_too_large_to_draw_still_lists_its_flows(page, tmp_path):
    data = fan({"f": ("a", 1)})
    data["links"] += [{"ends": ["t", f"x{i}"], "capacity": 1} for i in range(MAX_SWITCHES)]
    (tmp_path / "net.json").write_text(json.dumps(data))
    with ControllerProcess(tmp_path / "net.json", tmp_path / "state.db") as controller:
        page.goto(controller.url)
        expect(page.locator("#picture")).to_contain_text("pictures hold up to")
        expect(page.locator("#rows")).to_contain_text("s → a → t")
        expect(page.locator("#attention")).to_contain_text("1,006 switches disconnected")


def held(page, pattern):
    """A function that waits for the page's request to this URL, which stays unanswered."""
    routes = []
    page.route(pattern, lambda route: routes.append(route), times=1)
    return lambda: eventually(lambda: page.title() and routes)[0]


def test_slow_and_lost_answers_mislead_nobody_and_run_nothing_twice(rig, page):
    r = rig()
    flows, preview = held(page, "**/v1/flows"), held(page, "**/v1/plans?*")
    page.goto(r.controller.url)
    expect(page.locator("#attention")).to_have_text("Reading the flows…")
    flows().continue_()
    click_out(page, NEW)
    late = preview()
    page.get_by_label("Allow detours").check()
    late.continue_()
    expect(page.locator("#message")).to_contain_text("Preview it again")
    expect(button(page, "Run")).to_be_disabled()

    sending = held(page, "**/v1/reroutes")
    button(page, "Preview").click()
    button(page, "Run").click()
    lost = sending()
    button(page, "New path for red").click()
    for name in ("Preview", "Starting…", "Clear"):
        expect(button(page, name)).to_be_disabled()
    expect(page.locator("#draft")).not_to_contain_text("…")
    lost.fetch()
    lost.abort()
    expect(page.locator("#message")).to_contain_text("It may have begun")
    button(page, "Run").click()
    expect(page.locator("#plan")).to_be_empty()
    expect(page.locator("#progress")).to_contain_text("is done")
    assert len(r.api.get("/v1/reroutes")) == 1


def test_the_saved_page_steps_and_focuses(page, tmp_path):
    run("plan", FIVE, "--html", tmp_path / "plan.html")
    page.goto((tmp_path / "plan.html").as_uri())
    page.get_by_role("button", name="Round 3").click()
    page.get_by_label("Focus on a link").select_option(label="w – t")
    expect(page.locator(".focus-note")).to_contain_text("w → t: 16 Mbit/s of 20 Mbit/s")


def test_a_saved_picture_draws_parallel_links_apart_and_a_circuit_once(page, tmp_path):
    path = ["s", "u", "uv2", "v", "t"]
    (tmp_path / "net.json").write_text(
        json.dumps(SERVICES | {"reroute": {"acme": path, "web": path}})
    )
    run("plan", tmp_path / "net.json", "--html", tmp_path / "plan.html")
    page.goto((tmp_path / "plan.html").as_uri())
    expect(page.locator(".caption.current")).to_contain_text("1 flow and 1 circuit to move")
    expect(page.locator(".legend")).to_contain_text(re.compile("acme, both ways.*waypoint"))
    expect(page.get_by_label("Focus on a flow").locator("option")).to_have_count(3)
    one, two = (page.locator(f'.current [data-name="uv{n}"]').bounding_box() for n in (1, 2))
    assert one != two
    button(page, "After").click()
    page.get_by_label("Focus on a link").select_option(label="u – v (uv2)")
    expect(page.locator(".focus-note")).to_contain_text("u → v by uv2: 8 Mbit/s of 10 Mbit/s")
    expect(page.locator(".focus-note")).to_contain_text("Flows: web, acme")


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs /proc")
def test_the_web_demo_serves_until_any_of_its_threads_gets_sigterm():
    with subprocess.Popen(
        [sys.executable, "-m", "hitless", "demo", "--web", "--settle=1ms"],
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        try:
            client = Client(
                next(line for line in demo.stdout if line.startswith("Open")).split()[1]
            )
            assert client.reroute(NEW)["state"] == "done"
            threads = map(int, os.listdir(f"/proc/{demo.pid}/task"))
            # Linux prefers the thread that is named, as it may any thread of a suspended process.
            os.kill(next(t for t in threads if t != demo.pid), signal.SIGTERM)
            assert demo.wait(30) == 0
        finally:
            demo.terminate()


def test_protection_is_listed_and_a_chosen_links_bypasses_are_drawn(rig, page):
    data = network("st", "sat", "tz", safe="st", leaf="stz")
    page.goto(rig(data, "--protect").controller.url)
    expect(page.locator("#rows tr", has_text="safe")).to_contain_text("full")
    expect(page.locator("#rows tr", has_text="leaf")).to_contain_text("partial")
    expect(page.locator("#attention")).to_contain_text("no way round the link t – z has room")
    page.locator('[data-link="s – t"]').dispatch_event("click")
    expect(page.locator(".failure")).to_contain_text("2 flows by s → a → t")
    expect(page.locator("#map .route.bypass")).not_to_have_count(0)


def test_a_flow_on_a_bypass_is_drawn_where_it_really_runs(rig, page):
    r = rig(network("st", "sat", safe="st"), "--protect")
    page.goto(r.controller.url)
    page.locator("#rows tr", has_text="safe").click()
    expect(page.locator("#map .link.on-route")).to_have_attribute("data-link", "s – t")
    r.cut("s", "t")
    expect(page.locator("#keys")).to_contain_text("present path, with its bypass")
    drawn = page.locator("#map .link.on-route").evaluate_all("all => all.map(l => l.dataset.link)")
    assert sorted(drawn) == ["a – s", "a – t"]
    expect(page.locator("#attention")).to_contain_text("on a bypass")
