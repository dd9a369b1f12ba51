import json
import os
import shutil
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from hitless.api.client import Client
from hitless.lab.controller import ControllerProcess
from hitless.pictures.layout import MAX_SWITCHES
from tests.support.rig import FIVE, NEW, OLD, eventually, fan, run

expect.set_options(timeout=30_000)


@pytest.fixture
def page(needs):
    needs(shutil.which("chromium"), "chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, trouble = browser.new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on(
            "request",
            lambda r: r.url.startswith(("http://127.0.0.1:", "file:")) or trouble.append(r.url),
        )
        yield page
        browser.close()
    assert not trouble


def click_out(page, paths):
    for flow, path in paths.items():
        page.get_by_role("button", name=f"New path for {flow}").click()
        for switch in path[1:]:
            page.locator(f".current [data-switch={json.dumps(switch)}] circle").dispatch_event(
                "click"
            )
    page.get_by_role("button", name="Preview").click()


def test_a_reroute_is_clicked_out_previewed_and_run_with_a_token(rig, page):
    r = rig(ready=False, HITLESS_TOKEN="secret")
    r.api.wait_until_ready()
    r.api = Client(r.controller.url, "secret")
    page.goto(r.controller.url)
    for token in ("wrong", "“secret”", "secret"):
        expect(page.locator("#contact")).to_contain_text("Enter" if token == "wrong" else "wrong")
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Connect").click()
    expect(page.locator("#summary")).to_have_text("5 of 5 switches connected")
    click_out(page, NEW)
    page.get_by_role("button", name="Round 3").click()
    expect(page.locator(".current .changing .name")).to_have_text("s")
    r.assert_on(OLD)
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#progress")).to_contain_text("is done")
    expect(page.locator("#history tr")).to_have_count(5)
    expect(page.locator("#flows")).to_contain_text("s → u → w → v → t")
    r.assert_on(NEW)


def test_a_drain_is_cancelled_run_and_lifted_and_names_stay_text(rig, page):
    odd = "<script>x()</script><img src=x>"
    r = rig(
        json.loads(json.dumps(fan({"f": ("a", 1)})).replace('"a"', json.dumps(odd))),
        "--timeout=60s",
    )
    page.goto(r.controller.url)
    expect(page.locator("#flows")).to_contain_text(odd)
    for outcome in ("rolled_back", "done"):
        expect(page.locator(".caption")).to_have_text(["Now"])
        page.locator(".current .link .target").first.dispatch_event("click")
        page.get_by_role("button", name="Preview").click()
        r.switches["s"].silent = outcome == "rolled_back"
        page.get_by_role("button", name="Run").click()
        if outcome == "rolled_back":
            expect(page.locator(".caption.current")).to_contain_text("Round 2")
            page.get_by_role("button", name="Cancel reroute").click()
            expect(page.locator("#progress")).to_contain_text("rolling_back")
            r.switches["s"].silent = False
        expect(page.locator("#progress")).to_contain_text(f"is {outcome}")
    assert r.paths() == {"f": ["s", "b", "t"]}
    page.get_by_role("button", name="Lift and restore").click()
    expect(page.locator("#flows")).to_contain_text(odd)
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)


def run_until_silent(rig, page):
    """Start a reroute from the page, which then waits for the switch s."""
    r = rig(FIVE, "--timeout=60s")
    page.goto(r.controller.url)
    click_out(page, NEW)
    r.switches["s"].silent = True
    page.get_by_role("button", name="Run").click()
    expect(page.locator("body")).to_contain_text("is running")
    return r


def test_the_outcome_is_shown_after_the_controller_was_out_of_reach(rig, page):
    r = run_until_silent(rig, page)
    page.context.set_offline(True)
    expect(page.locator("body")).to_contain_text("does not answer")
    r.switches["s"].silent = False
    r.reaches(r.api.get("/v1/reroutes")[0]["id"])
    page.context.set_offline(False)
    expect(page.locator("body")).not_to_contain_text("does not answer")
    expect(page.locator("body")).to_contain_text("is done")


def test_a_reroute_that_the_controller_has_forgotten_frees_the_page(rig, page):
    run_until_silent(rig, page)
    page.route("**/v1/reroutes/*", lambda route: route.continue_(url=route.request.url + "x"))
    expect(page.locator("body")).to_contain_text("is unknown to the controller")
    expect(page.locator(".caption")).to_have_text(["Now"])


def test_a_network_too_large_to_draw_still_lists_its_flows(page, tmp_path):
    data = fan({"f": ("a", 1)})
    data["links"] += [{"ends": ["t", f"x{i}"], "capacity": 1} for i in range(MAX_SWITCHES)]
    (tmp_path / "net.json").write_text(json.dumps(data))
    with ControllerProcess(tmp_path / "net.json", tmp_path / "state.db") as controller:
        page.goto(controller.url)
        expect(page.locator("#picture")).to_contain_text("pictures hold up to")
        expect(page.locator("#flows")).to_contain_text("s → a → t")


def held(page, pattern):
    """A function that waits for the page's request to this URL, which stays unanswered."""
    routes = []
    page.route(pattern, lambda route: routes.append(route), times=1)
    return lambda: eventually(lambda: page.title() and routes)[0]


def test_a_late_preview_of_an_earlier_draft_cannot_be_run(rig, page):
    r = rig(fan({"f": ("a", 1)}))
    preview = held(page, "**/v1/drains?dry_run*")
    page.goto(r.controller.url)
    links = page.locator(".current .link .target")
    links.first.dispatch_event("click")
    page.get_by_role("button", name="Preview").click()
    late = preview()
    links.last.dispatch_event("click")
    late.continue_()
    expect(page.locator("body")).to_contain_text("Preview it again")
    expect(page.get_by_role("button", name="Run")).to_be_disabled()


def test_nothing_is_changed_or_sent_twice_while_run_awaits_its_answer(rig, page):
    r = rig()
    sending = held(page, "**/v1/reroutes")
    page.goto(r.controller.url)
    click_out(page, NEW)
    page.get_by_role("button", name="Run").click()
    late = sending()
    page.get_by_role("button", name="New path for red").click()
    for name in ("Preview", "Run", "Clear"):
        expect(page.get_by_role("button", name=name)).to_be_disabled()
    expect(page.locator("#draft")).not_to_contain_text("…")
    late.continue_()
    expect(page.locator("body")).to_contain_text("is done")


def test_the_saved_page_steps_and_focuses(page, tmp_path):
    run("plan", FIVE, "--html", tmp_path / "plan.html")
    page.goto((tmp_path / "plan.html").as_uri())
    page.get_by_role("button", name="Round 3").click()
    page.get_by_label("Focus on a link").select_option(label="w – t")
    expect(page.locator(".focus-note")).to_contain_text("w → t: 16 Mbit/s of 20 Mbit/s")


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
