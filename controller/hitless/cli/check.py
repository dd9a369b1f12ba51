"""`hitless check`."""

from typing import Annotated, Any
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json, print_table, printable
from hitless.model.errors import listing
from hitless.model.units import count

_WORKS = {True: "yes", False: "NO", None: "not known"}


def command(
    client: Remote,
    switches: Annotated[
        list[str] | None, typer.Argument(help="With none, every switch.", metavar="SWITCH")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Say what each switch can do for Hitless, and the cure for what it cannot.

    No traffic is disturbed. Exits with 1 if a feature that is in use is not served.
    """
    names = switches or [switch["name"] for switch in client.get("/v1/switches")]
    checks = [client.get(f"/v1/switches/{quote(name, safe='')}/check") for name in names]
    failing = [own["switch"] for own in checks if any(map(_is_unserved, own["findings"]))]
    if as_json:
        findings = [{"switch": own["switch"], **row} for own in checks for row in own["findings"]]
        print_json({"findings": findings})
    else:
        for check in checks:
            _print(check)
        verdict = f"What is in use is not served on {printable(listing(failing))}."
        print(verdict if failing else f"Nothing in use fails on {count(len(checks), 'switch')}.")
    if failing:
        raise typer.Exit(1)


def _is_unserved(finding: Any) -> bool:
    return finding["ok"] is False and finding["in_use"]


def _print(check: Any) -> None:
    rows = (
        (own["need"], own["for"], "yes" if own["in_use"] else "no", _WORKS[own["ok"]])
        for own in check["findings"]
    )
    print_table((f"Switch {check['switch']} needs", "For", "In use", "Works"), rows)
    for own in check["findings"]:
        if own["advice"]:
            print(printable(f"  {own['need']}: {own['advice']}."))
    print()
