"""`hitless trace`."""

from typing import Annotated, Any
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json, print_table, rate_cell
from hitless.model.units import percent

_HEADINGS = "", "Switch", "In", "Out", "Mbit/s", "Drops", "Next link", "Delay"


def command(
    client: Remote,
    name: Annotated[str, typer.Argument(help="A flow or circuit.", metavar="NAME")],
    as_json: o.Json = False,
) -> None:
    """Follow a flow or circuit hop by hop, and show where it loses packets."""
    trace = client.get(f"/v1/flows/{quote(name, safe='')}/trace")
    if as_json:
        print_json(trace)
        return
    print(f"{trace['name']} is {trace['state']}" + f": {trace['reason']}" * bool(trace["reason"]))
    for hops in filter(None, (trace["hops"], trace["back"])):
        print()
        if trace["back"]:
            print(f"From {hops[0]['switch']} to {hops[-1]['switch']}:")
        print_table(_HEADINGS, map(_row, hops))
        print()
        for hop in hops:
            print(f"{hop['switch']}: {hop['rule'] or 'the switch has not listed its rule'}")
        for fault in dict.fromkeys(filter(None, (hop["fault"] for hop in hops))):
            print(f"Warning: {fault}.")
        for hop in (hop for hop in hops if hop["first_to_lose"]):
            print(f"* Packets first go missing after {hop['switch']}, on the link {_link(hop)}.")


def _row(hop: Any) -> tuple[object, ...]:
    drops = [f"{hop['policed']} policed"] if hop["policed"] else []
    if hop["loss"]:
        drops.append(f"{hop['drops']} lost ({percent(hop['loss'])})")
    return (
        "*" if hop["first_to_lose"] else "",
        hop["switch"],
        hop["in_port"],
        hop["out_port"],
        rate_cell(hop["rate"]),
        ", ".join(drops) or ("" if hop["rate"] is None else "0"),
        _link(hop),
        "" if hop["delay"] is None else f"{hop['delay'] * 1000:.1f} ms",
    )


def _link(hop: Any) -> str:
    link = hop["link"] or ""
    return link if isinstance(link, str) else " – ".join(link)
