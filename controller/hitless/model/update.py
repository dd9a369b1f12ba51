"""The smallest step of a schedule."""

from typing import Literal, NamedTuple

from hitless.model.circuit import spoken

Action = Literal["add", "change", "remove"]


class Update(NamedTuple):
    """A change to one flow's rule on one switch.

    `next` is the next switch, or the name of a parallel link. It is None for a removal,
    and for the rule that hands a flow to its host.
    """

    switch: str
    flow: str
    action: Action
    next: str | None = None

    def __str__(self) -> str:
        target = "" if self.next is None else f" → {self.next}"
        return f"{self.action} {spoken(self.flow)} at {self.switch}{target}"
