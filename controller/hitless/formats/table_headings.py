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
    for number, cell in enumerate(cells):
        word = re.sub(r"[^a-z0-9]", "", cell.lower())
        if role := _companion(word, list(found)):
            found.setdefault(role, Column(number))
            continue
        for role, pattern in (_ENDS | _QUANTITIES).items():
            if match := re.fullmatch(pattern, word):
                unit = next(filter(None, match.groups()), "")
                if role == "capacity" and unit:
                    in_bytes = re.search(r"[kKMGT]B(?!(?i:it))(?!PS)|(?i:byte)", cell)
                    unit = unit[0].strip("b") + ("B/s" if in_bytes else "bit/s")
                found.setdefault(role, Column(number, unit))
    return found


def _companion(word: str, earlier: list[str]) -> str | None:
    """A bare 'Port' or 'Unit' describes the nearest column before it that can have one."""
    for mark, patterns, what in _COMPANIONS:
        rest = re.sub(mark, "", word)
        if rest == word:
            continue
        spellings = (rest, f"node{rest}")
        named = [r for r, p in patterns.items() if any(re.fullmatch(p, s) for s in spellings)]
        if owners := named if rest else [role for role in earlier if role in patterns]:
            return f"{owners[-1]} {what}"
    return None
