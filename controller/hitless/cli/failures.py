"""`hitless failures`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json, print_table, printable
from hitless.model.errors import listing
from hitless.model.units import count

_NAMED = 3


def command(
    client: Remote,
    file: Annotated[
        Path | None,
        typer.Argument(help="Work offline, from this scenario file.", metavar="FILE"),
    ] = None,
    protect: Annotated[
        bool, o.option("--protect", "With a file: protect the flows that do not say.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Say what the failure of each link and each switch would do."""
    if protect and not file:
        typer.echo("--protect is for a file. These are the controller's own bypasses.", err=True)
    report = _offline(file, protect) if file else client.get("/v1/failures")
    if as_json:
        print_json(report)
    else:
        _print(report)


def _offline(file: Path, protect: bool) -> dict[str, Any]:
    from hitless.library import load_overloaded
    from hitless.planning.protection.bypass_plan import cover_for
    from hitless.planning.protection.failures import Failures
    from hitless.planning.protection.verifier import verify_protection

    scenario = load_overloaded(file)
    network, flows = scenario.network, scenario.flows.values()
    bypasses = cover_for(network, flows, protect).chosen
    verify_protection(network, flows, bypasses)
    return Failures(scenario.traffic, bypasses).to_dict(network.links, network.switches)


def _print(report: Mapping[str, Any]) -> None:
    after = "A heal must move", "Stranded", "Fullest link then"
    links = [(_link(own), _bypassed(own), *_outcome(own)) for own in report["links"]]
    print_table(("If this link fails", "Bypassed", *after), links)
    print()
    switches = [(own["switch"], *_outcome(own)) for own in report["switches"]]
    print_table(("If this switch fails", *after), switches)
    harmful = sum(bool(own["exposed"]) for own in report["links"])
    stranding = sum(bool(own["stranded"]) for own in report["links"])
    print(
        f"\nOf {count(len(links), 'link failure')}, {harmful} would interrupt a flow, "
        f"and {stranding} would leave one with no path."
    )
    failures = [(f"the link {_link(own)}", own) for own in report["links"]]
    failures += [(f"the switch {own['switch']}", own) for own in report["switches"]]
    common: dict[str, list[str]] = {}
    for element, failure in failures:
        for pair in failure.get("both", ()):
            common.setdefault(" and ".join(pair), []).append(element)
    for pair, elements in common.items():
        print(printable(f"{pair} would fail together with each of: {', '.join(elements)}."))


def _link(failure: Mapping[str, Any]) -> str:
    ends = " – ".join(failure["link"])
    return f"{ends} ({failure['name']})" if "name" in failure else ends


def _bypassed(failure: Mapping[str, Any]) -> str:
    bypasses = failure["bypasses"]
    names = list(dict.fromkeys(name for bypass in bypasses for name in bypass["flows"]))
    ways = {min(tuple(own["path"]), tuple(own["path"][::-1])) for own in bypasses}
    if not names:
        return ""
    way = " → ".join(bypasses[0]["path"]) if len(ways) == 1 else count(len(ways), "way")
    return f"{listing(names, _NAMED)}, by {way}"


def _outcome(failure: Mapping[str, Any]) -> tuple[str, str, str]:
    fullest = failure["fullest"]
    share = f"{fullest['share']:.0%} ({' → '.join(fullest['link'])})" if fullest else ""
    return listing(failure["exposed"], _NAMED), listing(failure["stranded"], _NAMED), share
