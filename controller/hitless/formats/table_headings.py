"""Recognising the columns of a table of links by their headings."""

import re
from typing import NamedTuple

_NOUN = r"(?:switch|node|site|end|router|device|city)"
_ENDS = {
    "source": rf"(?:source|src|from|a|start|local){_NOUN}?|{_NOUN}[a1]|switch|router|device",
    "target": rf"(?:target|dst|dest|destination|to|b|z|remote|peer|neighbou?r){_NOUN}?"
    rf"|{_NOUN}[bz2]|end",
}
_QUANTITIES = {
    "capacity": r"(?:link)?(?:capacity|bandwidth|bw|speed|rate)(?:in)?(?P<unit>[kmgt]?b.*|[kmgt])?"
    r"|(?P<bare>[kmgt]b(?:ps|its?))",
    "delay": r"(?:delay|latency)(?:in)?(?P<unit>ms|us|s)?",
}
# A word that makes a column describe another, the columns it can describe, and what it gives.
_COMPANIONS = (("port|interface|intf", _ENDS, "port"), ("units?$", _QUANTITIES, "unit"))


class Column(NamedTuple):
    number: int
    unit: str = ""


def columns_of(cells: list[str]) -> dict[str, Column]:
    """By role: source, target, capacity and delay, and the likes of 'source port', 'delay unit'."""
    found: dict[str, Column] = {}
    words = [re.sub(r"[^a-z0-9]", "", cell.lower()) for cell in cells]
    for number, (cell, word) in enumerate(zip(cells, words, strict=True)):
        for role, pattern in (_ENDS | _QUANTITIES).items():
            if not word.endswith(("unit", "units")) and (match := re.fullmatch(pattern, word)):
                unit = next(filter(None, match.groups()), "")
                if role == "capacity" and unit:
                    in_bytes = re.search(r"[kKMGT]B(?!(?i:it))(?!PS)|(?i:byte)", cell)
                    unit = unit[0].strip("b") + ("B/s" if in_bytes else "bit/s")
                found.setdefault(role, Column(number, unit))
    for number, word in enumerate(words):
        if described := _companion(word, number, found):
            found.setdefault(described, Column(number))
    return found


def _companion(word: str, number: int, found: dict[str, Column]) -> str | None:
    """Bare 'Port's go to the ends in their order. A bare 'Unit' prefers the column before it."""
    for mark, patterns, what in _COMPANIONS:
        rest = re.sub(mark, "", word)
        if rest == word:
            continue
        if rest:
            spellings = (rest, f"node{rest}")
            owners = [r for r, p in patterns.items() if any(re.fullmatch(p, s) for s in spellings)]
        else:
            lacking = (r for r in found if r in patterns and f"{r} {what}" not in found)
            owners = [role for role in lacking if not found[role].unit]
            if what == "unit":
                owners.sort(key=lambda role: found[role].number != number - 1)
        if owners:
            return f"{owners[0]} {what}"
    return None
