"""Updates, rounds and plans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from hitless.model.errors import listing
from hitless.model.network import Arc, Path, arc_text
from hitless.model.units import MEGA, megabits, rate_text
from hitless.model.update import Action as Action
from hitless.model.update import Update as Update

Status = Literal["optimal", "feasible", "infeasible", "unknown"]


Rounds = Sequence[Sequence[Update]]
GIVEN = "given"
"""The method of a plan whose rounds are the caller's own."""


def rounds_to_json(rounds: Rounds) -> list[list[dict[str, Any]]]:
    return [
        [{"switch": s, "flow": f, "action": a, "next": n} for s, f, a, n in updates]
        for updates in rounds
    ]


class Overload(NamedTuple):
    """The worst load on an arc that is given more than its capacity."""

    link: Arc
    load: int
    capacity: int

    def to_dict(self) -> dict[str, Any]:
        return {
            "link": list(self.link),
            "load": megabits(self.load),
            "capacity": megabits(self.capacity),
            "excess": megabits(self.load - self.capacity),
        }


class LinkLoad(NamedTuple):
    """What an arc carries while no flow is moving."""

    link: Arc
    load: int
    capacity: int

    @property
    def share(self) -> float:
        return self.load / self.capacity

    def to_dict(self) -> dict[str, Any]:
        rates = {"load": megabits(self.load), "capacity": megabits(self.capacity)}
        return {"link": list(self.link), **rates, "share": self.share}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "LinkLoad":
        return cls(tuple(data["link"]), round(data["load"] * MEGA), round(data["capacity"] * MEGA))


class Fullest(NamedTuple):
    """The arc with the greatest share of its capacity in use, before a plan and after it."""

    before: LinkLoad
    after: LinkLoad
    bound: float | None = None
    """A share that no choice of paths goes below, even if flows could be split."""

    def to_dict(self) -> dict[str, Any]:
        return {"before": self.before.to_dict(), "after": self.after.to_dict(), "bound": self.bound}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Fullest":
        before, after = (LinkLoad.from_dict(data[key]) for key in ("before", "after"))
        return cls(before, after, data.get("bound"))


@dataclass(frozen=True, slots=True)
class Conflict:
    """Why there is no schedule."""

    message: str
    flows: tuple[str, ...]
    links: tuple[Arc, ...] = ()
    extra: Mapping[Arc, int] = field(default_factory=dict)
    """Capacity to add so that the whole reroute has a schedule. Empty when none is known."""
    least: bool = False
    """Whether it is proved that no smaller total of extra capacity would do."""
    overload: float | None = None
    """A transient overload, in whole per cent up to 100, that does the work of `extra`."""
    counterexample: Mapping[str, Any] | None = None
    """For a caller's own rounds, how the verifier has found them to go wrong."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "message": self.message,
            "flows": list(self.flows),
            "links": [list(arc) for arc in self.links],
            "extra": [{"link": list(a), "capacity": megabits(r)} for a, r in self.extra.items()],
            "least": self.least,
            "overload": self.overload,
            **({"counterexample": self.counterexample} if self.counterexample else {}),
        }


@dataclass(frozen=True, slots=True)
class Plan:
    status: Status
    rounds: Rounds
    lower_bound: int
    method: str
    conflict: Conflict | None = None
    overloads: tuple[Overload, ...] = ()
    detours: Mapping[str, Path] = field(default_factory=dict)
    """The temporary path of each flow that is parked on the way."""
    warnings: tuple[str, ...] = ()
    fullest: Fullest | None = None
    """Given where Hitless chose the paths."""
    further_detours: tuple[tuple[str, Path], ...] = ()
    """A caller's own rounds may take a flow over more than one temporary path."""

    @property
    def temporary_paths(self) -> dict[str, list[Path]]:
        found = {name: [path] for name, path in self.detours.items()}
        for name, path in self.further_detours:
            found[name].append(path)
        return found

    @property
    def has_schedule(self) -> bool:
        return self.status in ("optimal", "feasible")

    @property
    def why_not(self) -> str:
        """For a plan with no schedule: what stands in the way, and what would help."""
        if self.conflict is None:
            return "Time ran out before any schedule was found. Raise the time limit."
        extra = self.conflict.extra
        if not extra:
            return self.conflict.message
        added = listing(f"{rate_text(rate)} on {arc_text(arc)}" for arc, rate in extra.items())
        lead = "The least extra capacity" if self.conflict.least else "Extra capacity"
        share = self.conflict.overload
        instead = f" Allowing an overload of {share:.0%} frees it too." if share else ""
        return f"{self.conflict.message} {lead} that frees the reroute is {added}.{instead}"

    def to_dict(self) -> dict[str, Any]:
        """The plan as JSON, with rates in Mbit/s."""
        found: dict[str, Any] = {
            "status": self.status,
            "lower_bound": self.lower_bound,
            "method": self.method,
            "rounds": rounds_to_json(self.rounds),
        }
        if self.conflict:
            found["conflict"] = self.conflict.to_dict()
        if self.overloads:
            found["overloads"] = [overload.to_dict() for overload in self.overloads]
        if self.detours:
            found["detours"] = {name: list(path) for name, path in self.detours.items()}
        if self.further_detours:
            found["further_detours"] = [[name, list(path)] for name, path in self.further_detours]
        if self.warnings:
            found["warnings"] = list(self.warnings)
        if self.fullest:
            found["fullest"] = self.fullest.to_dict()
        return found

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Plan":
        """The inverse of `to_dict`, for JSON that Hitless wrote itself."""
        conflict = None
        if why := data.get("conflict"):
            links = tuple(map(tuple, why["links"]))
            extra = {tuple(e["link"]): round(e["capacity"] * MEGA) for e in why["extra"]}
            flows = tuple(why["flows"])
            rest = why["least"], why["overload"], why.get("counterexample")
            conflict = Conflict(why["message"], flows, links, extra, *rest)
        overloads = tuple(
            Overload(tuple(o["link"]), round(o["load"] * MEGA), round(o["capacity"] * MEGA))
            for o in data.get("overloads", ())
        )
        rounds = [[Update(**update) for update in updates] for updates in data["rounds"]]
        detours = {name: tuple(path) for name, path in data.get("detours", {}).items()}
        return cls(
            data["status"],
            rounds,
            data["lower_bound"],
            data["method"],
            conflict,
            overloads,
            detours,
            tuple(data.get("warnings", ())),
            Fullest.from_dict(data["fullest"]) if data.get("fullest") else None,
            tuple((name, tuple(path)) for name, path in data.get("further_detours", ())),
        )
