"""What an operator can tune. Times are in seconds."""

from dataclasses import dataclass

TIMER = 0.05
"""The wait after a round that nothing can prove, unless a `settle` is given."""

RETRY = 1.0


@dataclass(frozen=True, slots=True)
class Settings:
    settle: float | None = None
    timeout: float = 3.0
    """For a switch's answer, and for a probe before its link is called silent (1 s at least)."""
    audit: float = 10.0
    heal: bool = False
    hold_down: float = 5.0
    probes: bool = True
    protect: bool = False
    police: bool = False
    revert: float | None = None
    """For how long a flow's home must be healthy before the flow goes back by itself."""
    queue_delay: float = 0.0
    """The longest that a packet waits on one link, in a queue that no marker may share."""
    meter_ids: range | None = None
    group_ids: range | None = None
    """With `meter_ids`, those that Hitless may own. None leaves the choice to it."""
