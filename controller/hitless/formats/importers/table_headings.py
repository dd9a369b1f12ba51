"""Recognising the columns of a table of links by their headings."""

import re
import unicodedata
from typing import NamedTuple

_NOUN = r"(?:switch|node|site|end|router|device|city)"
_ENDS = {
    "source": rf"(?:source|src|from|a|start|local){_NOUN}?|{_NOUN}[a1]|switch|router|device",
    "target": rf"(?:target|dst|dest|destination|to|b|z|remote|peer|neighbou?r){_NOUN}?"
    rf"|{_NOUN}[bz2]|end",
}
# These count where a table has none of the above.
_ANY_NOUN = rf"(?:{_NOUN}|endpoint|point|side|host|name|id|pop|location|system|vertex|dev|sw|link)"
_SIDES = {
    "source": ("source|src|from|a|start|local|origin|near|left|first|upstream|ingress|tail|u", 1),
    "target": (
        "target|tgt|dst|dest|destination|to|b|z|end|remote|peer|neighbou?r|far|right|second"
        "|downstream|egress|head|sink|v",
        2,
    ),
}
_RARER_ENDS = {
    role: rf"{_ANY_NOUN}{{0,2}}(?:{sides}){_ANY_NOUN}{{0,3}}"
    rf"|(?:{_NOUN}|endpoint|vertex){number}(?:name|id)?|{_NOUN}(?:name|id){number}"
    for role, (sides, number) in _SIDES.items()
}
_EITHER_END = rf"(?:{_NOUN}|host|endpoint)(?:name|id)?"
_QUANTITIES = {
    "capacity": r"(?:link|port|line|interface|max|maximum)?(?:capacity|cap|bandwidth|bw|speed|rate)"
    r"(?:in)?(?P<unit>(?:[kmgt]|kilo|mega|giga|tera)b.*|b(?:ps|it|yte|s).*|[kmgtb])?"
    r"|(?P<bare>[kmgt]b(?:ps|its?|s))",
    "delay": r"(?:link|propagation|oneway)?(?:delay|latency)(?:in)?"
    r"(?P<unit>(?:m|u|milli|micro)?s(?:ec(?:onds)?)?)?",
}
# A word that makes a column describe another, the columns it can describe, and what it gives.
_COMPANIONS = (
    ("(?:port|interface|intf|iface)(?:no$|number|num|id$)?", _RARER_ENDS, "port"),
    ("dpid|datapath(?:id)?", _RARER_ENDS, "dpid"),
    ("units?$", _QUANTITIES, "unit"),
)
_NAME = r"(?:link|cable|circuit)?(?:name|label|id)|link|cable|circuit"
_LONGEST = 80


class Column(NamedTuple):
    number: int
    unit: str = ""


def columns_of(cells: list[str]) -> dict[str, Column]:
    """By role: source, target, capacity and delay, and the likes of 'source port', 'delay unit'."""
    found: dict[str, Column] = {}
    words = [_word(cell) for cell in cells]
    for patterns in (_ENDS | _QUANTITIES, _RARER_ENDS, dict.fromkeys(_ENDS, _EITHER_END)):
        for number, word in enumerate(words):
            for role, pattern in patterns.items():
                free = role not in found and all(c.number != number for c in found.values())
                match = (
                    free and not word.endswith(("unit", "units")) and re.fullmatch(pattern, word)
                )
                if match:
                    found[role] = Column(number, _unit(role, match, cells[number]))
    for number, word in enumerate(words):
        free = all(column.number != number for column in found.values())
        if free and (described := _companion(word, number, found)):
            found.setdefault(described, Column(number))
    for end in _ENDS:
        if f"{end} dpid" in found:
            found.setdefault(end, found[f"{end} dpid"])
    return found


def name_column(cells: list[str], columns: dict[str, Column]) -> int | None:
    """The column that names links, among those with no other role. A name is preferred to an id."""
    used = {column.number for column in columns.values()}
    words = {number: _word(cell) for number, cell in enumerate(cells) if number not in used}
    found = (number for number, word in words.items() if re.fullmatch(_NAME, word))
    return min(found, key=lambda number: words[number].endswith("id"), default=None)


def unit_in(cell: str, role: str) -> str:
    """The unit of capacity or of delay that a cell names, if that is all that it holds."""
    return columns_of([f"{role} {cell}"]).get(role, Column(0)).unit


def _word(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", cell[:_LONGEST]).lower().replace("μ", "u")
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\bdelays\b", "delay", plain))


def _unit(role: str, match: re.Match[str], cell: str) -> str:
    unit = next(filter(None, match.groups()), "")
    if not unit:
        return ""
    if role == "delay":
        return {"mic": "us", "mil": "ms"}.get(unit[:3], unit[0].strip("s") + "s")
    in_bytes = re.search(r"[kKMGT]B(?!(?i:it))(?!PS)|(?i:byte)", cell)
    return unit[0].strip("b") + ("B/s" if in_bytes else "bit/s")


def _companion(word: str, number: int, found: dict[str, Column]) -> str | None:
    """Bare 'Port's go to the ends in their order. A bare 'Unit' prefers the column before it."""
    for mark, patterns, what in _COMPANIONS:
        rest = re.sub(mark, "", word)
        if rest == word:
            continue
        if rest:
            spellings = (rest, f"node{rest}")
            owners = [r for r, p in patterns.items() if any(re.fullmatch(p, s) for s in spellings)]
            if what != "unit" and re.fullmatch(_ENDS["source"], rest):
                owners.append("source")
        else:
            lacking = (r for r in found if r in patterns and f"{r} {what}" not in found)
            owners = [role for role in lacking if not found[role].unit]
            owners.sort(key=lambda role: found[role].number)
            if what == "unit":
                owners.sort(key=lambda role: found[role].number != number - 1)
        if owners:
            return f"{owners[0]} {what}"
    return None
