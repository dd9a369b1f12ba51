"""What the engine asks of a switch's table, and what the switch answers."""

from collections.abc import Mapping
from typing import NamedTuple

from hitless.rollout.observed.foreign import ForeignRules
from hitless.rollout.rules.entries import CANARY, DROP, Action, Rule


class Write(NamedTuple):
    """Set each rule's action, or delete it for None, and then send a barrier."""

    switch: str
    token: int
    changes: Mapping[Rule, Action | None]

    def batches(self) -> list[list[tuple[Rule, Action | None]]]:
        """The changes, with a barrier between each batch and the next.

        Guards go first, so that a table which is being filled leaks nothing. The canary goes last.
        """
        isolation, others, canary = (list[tuple[Rule, Action | None]]() for _ in range(3))
        for rule, action in self.changes.items():
            if action == DROP:
                isolation.append((rule, action))
            elif rule is CANARY:
                canary.append((rule, action))
            else:
                others.append((rule, action))
        return [batch for batch in (isolation, others, canary) if batch]


class Read(NamedTuple):
    """List the table, or a part of it, and then send a barrier."""

    switch: str
    token: int
    only: tuple[Rule, ...] | None = None
    """If given, only these rules of ours are looked for, and the rest of the table is counted."""
    foreign: bool = True
    """Whether other applications' rules are listed too."""
    ports: bool = False
    """Whether the switch is also asked for the state of its ports."""
    singly: bool = True
    """Whether each of `only` is asked for by itself, or picked out of one listing."""


class Counts(NamedTuple):
    ours: int
    foreign: int


class Listing(NamedTuple):
    """A switch's answer to a `Read`."""

    ours: Mapping[Rule, Action]
    foreign: ForeignRules
    counts: Counts | None = None
    """None unless the switch was asked to count its rules, and did."""
    fault: str = ""
    """Why the listing cannot be believed, if it cannot."""
