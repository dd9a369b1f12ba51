"""Working the live page as a user would."""

import json
import re

SERVICES = {
    "links": [
        *({"ends": list(ends), "capacity": 10} for ends in ("su", "vt", "sw", "wt")),
        *({"name": name, "ends": ["u", "v"], "capacity": 10} for name in ("uv1", "uv2")),
    ],
    "flows": {"web": {"demand": 6, "path": ["s", "u", "v", "t"], "via": ["u"]}},
    "circuits": {
        "acme": {
            "ends": [{"switch": s, "port": 7, "vlan": v} for s, v in (("s", 100), ("t", 200))],
            "demand": 2,
            "path": ["s", "w", "t"],
        }
    },
}


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def names(page):
    return page.locator("#rows td:first-child")


def click_out(page, paths):
    for flow, path in paths.items():
        button(page, f"New path for {flow}").click()
        for switch in path[1:]:
            page.locator(f"[data-switch={json.dumps(switch)}]").click()
    button(page, "Preview").click()


def press(page, name):
    """Reach a button by Tab alone, and press Enter."""
    target = page.get_by_role("button", name=re.compile(f"^{re.escape(name)}"), disabled=False)
    element = target.first.element_handle()
    for _ in range(80):
        if element.evaluate("it => it === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab never reaches {name}")
