"""What the engine asks of a switch's table, and what the switch answers."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from hitless.rollout.observed.tables.foreign import ForeignRules
from hitless.rollout.rules.entries import Body, Key, Phase
from hitless.rollout.rules.fragments import has_fragments, split


class Write(NamedTuple):
    """Set each entry, or delete it for None, and then send a barrier."""

    switch: str
    token: int
    changes: Mapping[Key, Body | None]

    def batches(self) -> list[list[tuple[Key, Body | None]]]:
        """The changes in their order of writing, with a barrier between each batch and the next."""
        found: dict[Phase, list[tuple[Key, Body | None]]] = {}
        is_split = any(map(has_fragments, self.changes))
        for key, body in (split(self.changes) if is_split else self.changes).items():
            is_old_fragment = is_split and body is None and key.phase(body) == Phase.RULES
            phase = Phase.OLD_FRAGMENTS if is_old_fragment else key.phase(body)
            found.setdefault(phase, []).append((key, body))
        return [found[phase] for phase in sorted(found)]


class Read(NamedTuple):
    """List the table, or a part of it, and then send a barrier."""

    switch: str
    token: int
    only: tuple[Key, ...] | None = None
    """If given, only these entries of ours are looked for, and the rest are counted."""
    foreign: bool = True
    """Whether other applications' rules are listed too."""
    ports: bool = False
    """Whether the switch is also asked for the state of its ports."""
    singly: bool = True
    """Whether each of `only` is asked for by itself, or picked out of one listing."""
    other_kinds: bool = False
    """Whether our entries that are not rules are listed too. Those are always listed whole."""
    features: bool = False
    """Whether the switch is also asked how many groups and meters it can have."""


class Counts(NamedTuple):
    """Of rules."""

    ours: int
    foreign: int


class Features(NamedTuple):
    """What a switch says of itself. None where it does not answer."""

    most_groups: int | None = None
    most_meters: int | None = None


class Listing(NamedTuple):
    """A switch's answer to a `Read`."""

    ours: Mapping[Key, Body]
    """With every group and meter, until `Ids` has left out those of others."""
    foreign: ForeignRules
    counts: Counts | None = None
    """None unless the switch was asked to count its rules, and did."""
    fault: str = ""
    """Why the listing cannot be believed, if it cannot."""
    features: Features = Features()
    second_table: ForeignRules | None = None
    """Other applications' rules in table 1, if that was listed."""


class Trial(NamedTuple):
    """What a switch did with some entries that were written, listed and deleted again."""

    errors: Mapping[Key, str]
    listed: Set[Key]
    takes_roles: bool | None
    table_sizes: Mapping[int, int]
    ports_without_speed: Set[int]


class Acknowledged(NamedTuple):
    """A change that has passed its barrier, and has not been read back."""

    body: Body | None
    token: int
    at: float
    before: Body | None
