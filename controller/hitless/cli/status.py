"""`hitless status`."""

from typing import Annotated, Any
from urllib.parse import quote

import typer

from hitless.cli import options as o
from hitless.cli.output import print_json, print_table, rate_cell
from hitless.model.errors import listing
from hitless.model.units import percent


def command(
    reroute: Annotated[
        str | None, typer.Argument(help="Follow this reroute instead.", metavar="ID")
    ] = None,
    as_json: o.Json = False,
    url: o.Url = o.URL,
    token: o.Token = None,
    authority: o.Authority = None,
) -> None:
    """Show the controller's switches, links, flows, circuits and latest reroutes."""
    from hitless.cli.client import Client
    from hitless.cli.remote import follow

    client = Client(url, token, authority)
    if reroute:
        follow(client, client.get(f"/v1/reroutes/{quote(reroute, safe='')}"), as_json)
        return
    parts = "switches", "links", "flows", "circuits", "drains"
    state = {name: client.get(f"/v1/{name}") for name in parts}
    answered, state["leader"] = client.send("GET", "/leader")
    # A controller that has lost its database shows the network, and has no history to show.
    state["reroutes"] = [] if answered == 503 else client.get("/v1/reroutes?limit=10&plans=false")
    if as_json:
        print_json(state)
        return
    _print_controllers(state["leader"])
    tables: dict[tuple[str, ...], list[tuple[Any, ...]]] = {
        ("Switch", "Dpid", "State"): [
            (s["name"], hex(s["dpid"]), _switch_state(s)) for s in state["switches"]
        ],
        ("Link", "Mbit/s there", "Mbit/s back", "MTU", "State"): [
            _link_row(link) for link in state["links"]
        ],
        **_routed("Flow", state["flows"]),
        **_routed("Circuit", state["circuits"]),
        ("Reroute", "Kind", "State", "Reason"): [
            (r["id"], r["kind"], r["state"], r["reason"] or "") for r in state["reroutes"]
        ],
    }
    for headings, rows in tables.items():
        if rows:
            print_table(headings, rows)
            print()


def _routed(heading: str, items: list[Any]) -> dict[tuple[str, ...], list[tuple[Any, ...]]]:
    columns = {
        heading: [item["name"] for item in items],
        "Mbit/s": [item["demand"] for item in items],
        "Measured": [rate_cell(item.get("measured")) for item in items],
        "Delivered": [rate_cell(item.get("delivered")) for item in items],
        "State": [item["state"] for item in items],
        "Path": [" → ".join(item["path"]) for item in items],
    }
    optional = {
        "Loss": [percent(item["loss"]) if item.get("loss") else "" for item in items],
        "Protection": list(map(_protection, items)),
        "Reason": [item["reason"] or "" for item in items],
    }
    columns |= {name: cells for name, cells in optional.items() if any(cells)}
    return {tuple(columns): list(zip(*columns.values(), strict=True))}


def _protection(item: Any) -> str:
    if not item.get("exposed"):
        return item.get("protection") or ""
    links = listing(link if isinstance(link, str) else " – ".join(link) for link in item["exposed"])
    return f"{item['protection']}: exposed on {links}, as {item['protection_reason']}"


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
    notes = [state, "drained" * switch["drained"]]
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
    if link["drained"]:
        state += ", drained"
    name = f" ({link['name']})" if "name" in link else ""
    return " – ".join(link["ends"]) + name, *loads, str(link.get("mtu") or ""), state
