"""`demo --web`, as a student would use it."""

import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.support.browser import button


@pytest.fixture(scope="module")
def url():
    command = [sys.executable, "-m", "hitless", "demo", "--web", "--settle=1ms"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            yield next(line for line in demo.stdout if line.startswith("Open")).split()[1]
        finally:
            demo.terminate()


@pytest.mark.parametrize("width", [390, 1280])
def test_the_lesson(url, page, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(url)
    lesson = page.locator("#lesson")
    expect(lesson).to_contain_text("Press “Next round”")
    expect(button(page, "Next round")).to_be_in_viewport()
    for number in (1, 2):
        button(page, "Next round").click()
        expect(lesson).to_contain_text(f"Round {number} of 4 has landed")
    expect(page.locator("#round")).to_contain_text("blue is dropped at u")
    expect(page.locator("#round")).to_contain_text("to s FlowMod ADD blue")
    expect(page.locator("#round")).to_contain_text("from s Barrier reply")
    expect(page.locator("#map")).to_be_in_viewport()
    expect(page.locator("#map .changing")).to_have_attribute("data-switch", "s")
    button(page, "Table of w").click()
    expect(page.locator("#dump li")).to_have_count(2)
    button(page, "Run the reroute").click()
    expect(lesson).to_contain_text("All 4 rounds have landed")
    expect(page.locator("#verdict")).to_contain_text("no drop, loop or overload")
    expect(page.locator("#map .route")).to_have_count(4)
    expect(page.locator("#map .route.old.hue-red")).to_have_css("stroke", "rgb(224, 36, 47)")
    button(page, "Replay").click()
    expect(page.locator("#banner")).to_contain_text("Round 1")
    button(page, "Try all at once").click()
    expect(page.locator("#story .broken").first).to_be_visible()
    button(page, "Cut w – t").click()
    expect(page.locator("#attention")).to_contain_text("1 link down")
    button(page, "Repair w – t").click()
    expect(page.locator("#map .faulty")).to_have_count(0)
    button(page, "Start again").click()
    expect(lesson).to_contain_text("to send the first")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
