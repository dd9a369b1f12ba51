"""The kinds of entry that a switch's table holds, and the order in which they are written.

An entry is a *key*, which identifies it on its switch, and a *body*, which says what it does. The
engine writes, audits and repairs all kinds alike. `docs/architecture.md` says how to add one.
"""

from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

from hitless.formats.match import match_to_dict
from hitless.model.match import FULL, Match

COOKIE = 0x4869746C65737300  # "Hitless"
GROUP_IDS, METER_IDS = range(0x48690000, 0x486A0000), range(0x4000, 0x8000)
"""Groups and meters have no cookie, so as a rule ours are those with these ids."""
IDS_A_BYPASS = 4
VLAN_RANGE = "vlan_range"
"""In a match, with the first and last VLAN in place of a value and a mask. See `fragments.py`."""
CONTROL_PRIORITY = 7
"""Of the rules that bring frames to the controller: low, to let other applications' win."""
PROBE_PRIORITY = 0xFFFF
CONTROLLER, IN_PORT = 0xFFFFFFFD, 0xFFFFFFF8
DROP, UNKNOWN = 0, -1
"""In place of a body: the rule drops frames, or the entry may be in any state."""


class Phase(IntEnum):
    """The parts of one write, with a barrier between each and the next.

    An entry is added before those that refer to it, and removed after them.
    """

    GUARDS = auto()
    """First, so that a table which is being filled leaks no frame and no marker."""
    METERS = auto()
    INNER_GROUPS = auto()
    GROUPS = auto()
    NEXT_HOPS = auto()
    RULES = auto()
    OLD_FRAGMENTS = auto()
    """A range that changes keeps its old fragments until the new ones cover the VLANs that stay."""
    OLD_NEXT_HOPS = auto()
    OLD_GROUPS = auto()
    OLD_INNER_GROUPS = auto()
    OLD_METERS = auto()
    PROBE_RULES = auto()
    """Last, so that the canary vouches for all the rest."""


# Rules, in table 0


class Retag(NamedTuple):
    """Set a frame's outer VLAN, or for None remove it, and send the frame out of the port."""

    port: int
    push: bool
    """Whether a new tag is added first."""
    vlan: int | None


Action = int | Retag
"""Where a rule sends a frame. Nearly always that is only a port."""


class Labelled(NamedTuple):
    """Do as the action does, but leave the output to the next-hop rule with this label."""

    action: Action
    label: int


class Metered(NamedTuple):
    """Pass the frames through a meter first."""

    body: Action | Labelled
    meter: "Meter"


RuleBody = Action | Labelled | Metered


class Rule(NamedTuple):
    """Its body is a `RuleBody`."""

    priority: int
    match: Match

    def phase(self, body: "Body | None") -> Phase:
        if self.priority == PROBE_PRIORITY:
            is_for_markers = all(name != "eth_type" for name, _, _ in self.match)
            return Phase.GUARDS if is_for_markers else Phase.PROBE_RULES
        return Phase.GUARDS if body == DROP else Phase.RULES

    def __str__(self) -> str:
        """Roughly as `ovs-ofctl` would show it."""
        fields: dict[str, object] = {"priority": self.priority}
        fields |= {
            name: f"{value}-{mask}" if name == VLAN_RANGE else value
            for name, value, mask in self.match
        }
        fields |= match_to_dict(tuple(field for field in self.match if field[0] in FULL))
        return ",".join(f"{name}={value}" for name, value in fields.items())


# Next hops, in table 1


class ToGroup(NamedTuple):
    number: int


class NextHop(NamedTuple):
    """Its body is a port, or a `ToGroup`."""

    label: int
    in_port: int
    """0 for any port that has no next-hop rule of its own."""

    def phase(self, body: "Body | None") -> Phase:
        return Phase.OLD_NEXT_HOPS if body is None else Phase.NEXT_HOPS

    def __str__(self) -> str:
        in_port = f",in_port={self.in_port}" if self.in_port else ""
        return f"table=1,metadata={self.label:#x}{in_port}"


def label_for(port: int, tag: int) -> int:
    return port << 16 | tag


def port_in(label: int) -> int:
    return label >> 16


# Groups


class Bucket(NamedTuple):
    watched: int
    """The port that must be live, in a fast-failover group."""
    port: int = 0
    tag: int = 0
    """A VLAN to push first."""
    group: int = 0
    """Another group to go on to, in place of a port."""


class Buckets(NamedTuple):
    fails_over: bool
    """If not, it is a select group."""
    buckets: tuple[Bucket, ...]


class Group(NamedTuple):
    """Its body is its `Buckets`."""

    number: int

    def phase(self, body: "Body | None") -> Phase:
        is_inner = self == groups_from(self.number - self.number % IDS_A_BYPASS)[-1]
        if body is None:
            return Phase.OLD_INNER_GROUPS if is_inner else Phase.OLD_GROUPS
        return Phase.INNER_GROUPS if is_inner else Phase.GROUPS

    def __str__(self) -> str:
        return f"group_id={self.number}"


def groups_from(first: int) -> tuple[Group, ...]:
    """A bypass's usual group, the one for U-turns, and its inner one."""
    return tuple(Group(first + offset) for offset in range(3))


# Meters


class Band(NamedTuple):
    """What a meter lets through. It drops the rest."""

    kilobits: int
    """A second."""
    burst_kilobits: int


@dataclass(frozen=True, slots=True)
class Meter:
    """Its body is its `Band`. It is no tuple, so that it never equals the group of its number."""

    number: int

    def phase(self, body: "Body | None") -> Phase:
        return Phase.OLD_METERS if body is None else Phase.METERS

    def __str__(self) -> str:
        return f"meter={self.number}"


# Any kind

Key = Rule | NextHop | Group | Meter
Body = RuleBody | ToGroup | Buckets | Band


class Entry(NamedTuple):
    """What a switch is to hold. With no body, it is to hold nothing under that key."""

    switch: str
    key: Key
    body: Body | None


def action_in(body: Body | None) -> Action | None:
    """Where a rule sends its frames while no link has failed."""
    if body is None or isinstance(body, int | Retag):
        return body
    if isinstance(body, Metered):
        return action_in(body.body)
    return body.action if isinstance(body, Labelled) else UNKNOWN


def label_in(body: Body | None) -> int | None:
    if isinstance(body, Metered):
        return label_in(body.body)
    return body.label if isinstance(body, Labelled) else None


def meter_in(body: Body | None) -> Meter | None:
    return body.meter if isinstance(body, Metered) else None


def body_text(body: Body) -> str:
    """What a rule does, roughly as `ovs-ofctl` would show it."""
    if isinstance(body, Metered):
        return f"meter:{body.meter.number},{body_text(body.body)}"
    action, steps = action_in(body), []
    if isinstance(action, Retag):
        steps = ["push_vlan"] if action.push else []
        steps.append("pop_vlan" if action.vlan is None else f"set_vlan:{action.vlan}")
        action = action.port
    if isinstance(body, Labelled):
        return ",".join([*steps, f"write_metadata:{body.label:#x}", "goto_table:1"])
    named = {DROP: "drop", IN_PORT: "in_port", UNKNOWN: "(none that Hitless would give it)"}
    return ",".join([*steps, named.get(action or DROP, f"output:{action}")])
