"""How quick the operator's page is in headless Chromium, and what it costs the controller."""

import shutil
import statistics
import time

from playwright.sync_api import Page, sync_playwright

from scripts.benchmarks.controller import running
from scripts.benchmarks.timing import compare, say, timed
from scripts.benchmarks.workloads import processor_share, ring

_WATCHED_SECONDS = 20
# Each runs in the page with a count `i`, and is timed until its frame has been drawn.
_ACTIONS = {
    "a keystroke in the search": """
        $('search').value = ['s1', 's12', 'f9', ''][i % 4];
        $('search').dispatchEvent(new Event('input'))""",
    "sorting by name": "$('head').querySelector('button').click()",
    "selecting a flow": "$('rows').children[i].click()",
    "a step of a continuing zoom": "$(i % 4 < 2 ? 'closer' : 'farther').click()",
    "a step of pan": """$('map').dispatchEvent(
        new KeyboardEvent('keydown', {key: i % 2 ? 'ArrowLeft' : 'ArrowRight'}))""",
}


def responsiveness() -> None:
    if not (chromium := shutil.which("chromium")):
        say("skipped: chromium is not on the PATH")
        return
    figures = []
    for size in (1, 10):
        with (
            running(ring(50 * size, 1000 * size, 0)) as (controller, *_),
            sync_playwright() as playwright,
        ):
            page = playwright.chromium.launch(executable_path=chromium).new_page(
                viewport={"width": 1440, "height": 900}
            )
            closed = processor_share(controller.process.pid, _WATCHED_SECONDS)
            figures.append(_measure(page, controller.url))
            opened = processor_share(controller.process.pid, _WATCHED_SECONDS)
            say(
                f"{50 * size} switches, {1000 * size:,} flows: the controller uses {opened:.0%} "
                f"of a core with the page open, and {closed:.0%} without"
            )
    small, large = figures
    for what in large:
        compare(what, large[what], "a tenth of the size", small[what])


def _measure(page: Page, url: str) -> dict[str, float]:
    start = time.perf_counter()
    page.goto(url)
    found = {}
    for what, part in (("opening, to the table", "#rows .mention"), ("to the map", ".switch")):
        page.locator(part).first.wait_for(timeout=120_000)
        found[what] = time.perf_counter() - start
    for what, action in _ACTIONS.items():
        page.get_by_role("button", name="Fit").click()
        script = f"""i => new Promise((drawn) => {{
            const $ = (id) => document.getElementById(id);
            {action};
            requestAnimationFrame(() => setTimeout(drawn));
        }})"""
        found[what] = statistics.median(timed(page.evaluate, script, i)[0] for i in range(20))
    return found
