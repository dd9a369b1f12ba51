"""What is known of the probes over one direction of a link."""

from dataclasses import dataclass
from math import inf

from hitless.model.network import Arc

DOUBT = 0.2
"""How long an answer may be late before its switch or link is in doubt."""


@dataclass(slots=True)
class Line:
    """An arc, or for (s, s) a switch's way to its own table and back. Whole numbers are tokens."""

    sent: int = 0
    passed: int = 0
    wanted: int = 0
    sent_at: float = 0.0
    asked_at: float = inf
    """When the first probe was sent since the last one returned."""
    delay: float = 0.0
    missed: float = 0.0
    """For how long its silence has been nobody else's fault."""
    unicast: bool = False
    """Whether each probe has a unicast copy, as none to the group address has passed."""
    count: int | None = None
    """The most that the far port can have received, if it has received only our probes."""
    received: float = inf
    """The far port's count, when it was last read."""
    echoed: Arc | None = None
    """If the last probe went by an echo rule, the arc by which it went there."""
    inquire_at: float = -inf
    """From when its counter, or its table, may be asked for again."""

    @property
    def drops_multicast(self) -> bool:
        return self.unicast and self.passed > 0

    @property
    def is_awaited(self) -> bool:
        return self.wanted > self.passed

    def overdue(self, now: float) -> bool:
        return now >= self.asked_at + DOUBT + 2 * self.delay
