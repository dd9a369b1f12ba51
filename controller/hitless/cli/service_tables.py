"""Flows and circuits as the rows of a table."""

from typing import Any

from hitless.cli.output import Spelling, print_table, rate_cell
from hitless.model.errors import listing
from hitless.model.units import percent


def print_services(heading: str, items: list[Any], spell: Spelling) -> None:
    """A column that no row needs is left out."""
    columns = {
        heading: [item["name"] for item in items],
        "Ends": list(map(ends_text, items)),
        "Mbit/s": [str(item["demand"]) for item in items],
        "Measured": [rate_cell(item.get("measured")) for item in items],
        "Delivered": [rate_cell(item.get("delivered")) for item in items],
        "Loss": [percent(item["loss"]) if item.get("loss") else "" for item in items],
        "State": [item["state"] for item in items],
        "Path": [spell(item["path"]) + _away(item) for item in items],
        "Protection": list(map(_protection, items)),
        "Shares": [_elements(item.get("shares", ())) for item in items],
        "Description": [item.get("description", "") for item in items],
        "Reason": [item["reason"] or "" for item in items],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    print_table(list(columns), zip(*columns.values(), strict=True))


def ends_text(item: Any) -> str:
    if "ends" in item:
        return " ↔ ".join(map(_end_text, item["ends"]))
    return f"{item['from']} → {item['to']}" if item.get("from") else ""


def _end_text(end: Any) -> str:
    """As `--end` takes it."""
    if isinstance(end, str):
        return end
    place: str = end.get("host") or f"{end['switch']}:{end['port']}"
    return place + (f"/{end['vlan']}" if "vlan" in end else "")


def _away(item: Any) -> str:
    return " (not at home)" if item.get("home") not in (None, item["path"]) else ""


def _elements(names_or_ends: Any) -> str:
    return listing(own if isinstance(own, str) else " – ".join(own) for own in names_or_ends)


def _protection(item: Any) -> str:
    if not item.get("exposed"):
        return ", but ".join(filter(None, (item.get("protection"), item.get("protection_reason"))))
    links = _elements(item["exposed"])
    return f"{item['protection']}: exposed on {links}, as {item['protection_reason']}"
