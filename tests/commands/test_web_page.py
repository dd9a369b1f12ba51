import json
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from hitless.api.client import Client
from tests.support.rig import FIVE, NEW, OLD, fan, run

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
    page.get_by_label("Token").fill("secret")
    page.get_by_role("button", name="Connect").click()
    expect(page.locator("#summary")).to_have_text("5 of 5 switches connected")
    click_out(page, NEW)
    page.get_by_role("button", name="Round 3").click()
    expect(page.locator(".current .changing .name")).to_have_text("s")
    r.assert_on(OLD)
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#message")).to_contain_text("is done")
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
        expect(page.locator(".caption")).to_have_text("Now")
        page.locator(".current .link .target").first.dispatch_event("click")
        page.get_by_role("button", name="Preview").click()
        r.switches["s"].silent = outcome == "rolled_back"
        page.get_by_role("button", name="Run").click()
        if outcome == "rolled_back":
            expect(page.locator(".caption.current")).to_contain_text("Round 2")
            page.get_by_role("button", name="Cancel reroute").click()
            expect(page.locator("#message")).to_contain_text("rolling_back")
            r.switches["s"].silent = False
        expect(page.locator("#message")).to_contain_text(f"is {outcome}")
    assert r.paths() == {"f": ["s", "b", "t"]}
    page.get_by_role("button", name="Lift and restore").click()
    expect(page.locator("#flows")).to_contain_text(odd)
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)


def test_the_saved_page_steps_and_focuses(page, tmp_path):
    run("plan", FIVE, "--html", tmp_path / "plan.html")
    page.goto((tmp_path / "plan.html").as_uri())
    page.get_by_role("button", name="Round 3").click()
    page.get_by_label("Focus on a link").select_option(label="w – t")
    expect(page.locator(".focus-note")).to_contain_text("w → t: 16 Mbit/s of 20 Mbit/s")


def test_the_web_demo_keeps_serving_until_it_is_stopped():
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
        finally:
            demo.terminate()
    assert demo.returncode == 0
