"""The paper's reduction from 3-SAT to rerouting six flows, with its two gaps closed."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from hitless.model.network import Arc

_AMPLE = 6


def scenario_from_formula(clauses: Sequence[Sequence[int]]) -> dict[str, Any]:
    """A scenario that has a schedule exactly when the formula is satisfiable."""
    old: dict[str, list[str]] = {name: ["s"] for name in ("X", "notX", "D1", "D2", "D3", "B")}
    new: dict[str, list[str]] = {name: ["s"] for name in old}
    capacity: dict[Arc, int] = {}
    occurrences: dict[int, list[str]] = {}
    for i, clause in enumerate(clauses, 1):
        u, v = f"u{i}", f"v{i}"
        capacity[u, v] = 3
        new["B"] += [u, v]
        # Gadgets belong to places in the clause, so a short clause can repeat a literal.
        for j, literal in enumerate(([*clause] * 3)[:3], 1):
            gadget = f"{u}.{j}", f"{v}.{j}"
            capacity[gadget] = 1
            occurrences.setdefault(literal, []).extend(gadget)
            old[f"D{j}"] += [u, v]
            new[f"D{j}"] += [u, *gadget, v]
    for variable in sorted({abs(literal) for literal in occurrences}):
        first, second = f"w{variable}.1", f"w{variable}.2"
        capacity[first, second] = 2
        old["B"] += [first, second]
        for flow, literal in (("X", variable), ("notX", -variable)):
            # A literal that is in no clause still needs an old branch of its own.
            old[flow] += [first, *occurrences.get(literal, [f"idle{variable}"]), second]
            new[flow] += [first, second]
    for path in (*old.values(), *new.values()):
        path.append("t")
        for arc in pairwise(path):
            capacity.setdefault(arc, _AMPLE)
    return {
        "links": [{"ends": list(arc), "capacity": rate} for arc, rate in capacity.items()],
        "flows": {name: {"demand": 1, "path": path} for name, path in old.items()},
        "reroute": new,
    }
