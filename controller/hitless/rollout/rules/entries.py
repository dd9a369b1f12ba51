"""The kinds of entry that a switch's table holds, and the order in which they are written.

An entry is a *key*, which identifies it on its switch, and a *body*, which says what it does.
"""

from enum import IntEnum, auto
from typing import NamedTuple

from hitless.formats.match import match_to_dict
from hitless.model.match import FULL, Match

COOKIE = 0x4869746C65737300  # "Hitless"
CONTROL_PRIORITY = 7
"""Of the rules that bring frames to the controller: low, to let other applications' win."""
PROBE_PRIORITY = 0xFFFF
CONTROLLER, IN_PORT = 0xFFFFFFFD, 0xFFFFFFF8
DROP, UNKNOWN = 0, -1
"""In place of a body: the rule drops frames, or the entry may be in any state."""


class Phase(IntEnum):
    """The parts of one write, with a barrier between each and the next."""

    GUARDS = auto()
    """First, so that a table which is being filled leaks nothing."""
    RULES = auto()
    PROBE_RULES = auto()
    """Last, so that the canary vouches for all the rest."""


class Retag(NamedTuple):
    """Set a frame's outer VLAN, or for None remove it, and send the frame out of the port."""

    port: int
    push: bool
    """Whether a new tag is added first."""
    vlan: int | None


Action = int | Retag
"""What a rule does. Nearly always that is only to send the frame out of a port."""


class Rule(NamedTuple):
    """The key of a flow entry. Its body is an `Action`."""

    priority: int
    match: Match

    def phase(self, body: "Body | None") -> Phase:
        if self.priority == PROBE_PRIORITY:
            return Phase.PROBE_RULES
        return Phase.GUARDS if body == DROP else Phase.RULES

    def __str__(self) -> str:
        """Roughly as `ovs-ofctl` would show it."""
        fields: dict[str, object] = {"priority": self.priority}
        fields |= {name: value for name, value, _ in self.match}
        fields |= match_to_dict(tuple(field for field in self.match if field[0] in FULL))
        return ",".join(f"{name}={value}" for name, value in fields.items())


Key = Rule
Body = Action


class Entry(NamedTuple):
    """What a switch is to hold. With no body, it is to hold nothing under that key."""

    switch: str
    key: Key
    body: Body | None
