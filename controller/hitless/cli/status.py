"""`hitless status`."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_json, print_table
from hitless.cli.remote import follow, spelling
from hitless.cli.service_tables import print_services
from hitless.cli.windows import print_windows
from hitless.model.errors import NOTHING_TO_FORWARD, listing


def command(
    client: Remote,
    reroute: Annotated[
        str | None, typer.Argument(help="Follow this reroute instead.", metavar="ID")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Show the controller's switches, links, flows, circuits and latest reroutes."""
    if reroute:
        follow(client, client.get(f"/v1/reroutes/{quote(reroute, safe='')}"), as_json)
        return
    parts = "switches", "links", "flows", "circuits", "drains", "windows", "hosts"
    state = {name: client.get(f"/v1/{name}") for name in parts}
    answered, state["leader"] = client.send("GET", "/leader")
    # A controller that has lost its database shows the network, and has no history to show.
    state["reroutes"] = [] if answered == 503 else client.get("/v1/reroutes?limit=10&plans=false")
    if as_json:
        print_json(state)
        return
    _print_controllers(state["leader"])
    switches = [(s["name"], hex(s["dpid"]), _switch_state(s)) for s in state["switches"]]
    links = list(map(_link_row, state["links"]))
    reroutes = [(r["id"], r["kind"], r["state"], r["reason"] or "") for r in state["reroutes"]]
    stale = [(host["name"], host["fault"]) for host in state["hosts"] if host["fault"]]
    windows = [own for own in state["windows"] if own["state"] not in ("ended", "cancelled")]
    spell = spelling(client)
    sections: list[tuple[list[Any], Callable[[list[Any]], None]]] = [
        (switches, partial(print_table, ("Switch", "Dpid", "State"))),
        (links, partial(print_table, ("Link", "Mbit/s there", "Mbit/s back", "MTU", "State"))),
        (state["flows"], partial(print_services, "Flow", spell=spell)),
        (state["circuits"], partial(print_services, "Circuit", spell=spell)),
        (stale, partial(print_table, ("Host", "Fault"))),
        (windows, print_windows),
        (reroutes, partial(print_table, ("Reroute", "Kind", "State", "Reason"))),
    ]
    for rows, show in sections:
        if rows:
            show(rows)
            print()
    if not (state["flows"] or state["circuits"]):
        print(NOTHING_TO_FORWARD)


def _print_controllers(standing: Any) -> None:
    if standing.get("status") == 503:
        print(f"Nothing can be moved or healed: {standing['detail']}.\n")
    elif standing.get("term"):
        rows = [(standing["leader"], f"leader, in term {standing['term']}")]
        for url in standing["others"]:
            rows.append((url, "standby" + ", with another file" * (url in standing["differing"])))
        print_table(("Controller", "Role"), rows)
        print()


def _switch_state(switch: Any) -> str:
    state = (
        "in sync" if switch["in_sync"] else "updating" if switch["connected"] else "not connected"
    )
    notes = [state, "drained" * switch["drained"], "no transit" * switch["no_transit"]]
    if switch["connected"]:
        timed = switch.get("confirmation_reason")
        notes += [switch.get("fault"), timed and f"on the timer, as {timed}"]
    notes.append(switch.get("protection_fault"))
    if leftovers := switch.get("leftovers"):
        notes.append(f"may still hold rules of {listing(leftovers)}")
    return ", ".join(filter(None, notes))


def _link_row(link: Any) -> tuple[str, ...]:
    loads = (f"{load} of {rate}" for load, rate in zip(link["load"], link["capacity"], strict=True))
    state = (link["fault"] or link["state"]).removeprefix("is ")
    if link.get("reason"):
        state += f", {'but' if link.get('loss') else 'as'} {link['reason']}"
    if until := link["held_down_until"]:
        state += f", held down until {datetime.fromisoformat(until).astimezone():%H:%M:%S %Z}"
    if link["drained"]:
        state += ", drained"
    name = f" ({link['name']})" if "name" in link else ""
    return " – ".join(link["ends"]) + name, *loads, str(link.get("mtu") or ""), state
