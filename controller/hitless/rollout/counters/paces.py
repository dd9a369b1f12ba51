"""Learning how often each switch renews its counters, and which it lacks.

Open vSwitch renews them twice a second, and hardware as seldom as every five minutes. A counter
cannot change more often than it is renewed. So the time between two changes of the busiest counter
is never less than the switch's *pace*, and under steady traffic it is that pace.
"""

from collections import deque
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from statistics import median_high

from hitless.rollout.counters.readings import RuleCount
from hitless.rollout.rules.entries import Rule

PROMPT = 2.5
"""A pace that is no longer than this passes for noise in a watch."""
SLOWEST = 300.0
"""A counter that has stood still for longer has had nothing to count."""
_REMEMBERED = 5


@dataclass(slots=True)
class _Switch:
    counts: dict[Rule, tuple[int | None, float | None]] = field(default_factory=dict)
    """Each rule's latest count, and when that was seen to change."""
    pauses: deque[float] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    paused_in: int = 0
    """The token of the reading that gave the latest pause."""
    pace: float | None = None
    has_packets: bool | None = None
    has_octets: bool | None = None


class Paces:
    def __init__(self) -> None:
        self._switches: dict[str, _Switch] = {}

    def counted(self, switch: str, number: int, counts: Iterable[RuleCount], now: float) -> None:
        """One reading may come in many answers, all with this token. Its shortest pause counts."""
        own, latest_change = self._switches.setdefault(switch, _Switch()), None
        for rule, _, packets, octets in counts:
            own.has_packets, own.has_octets = packets is not None, octets is not None
            count = packets if octets is None else octets
            old, changed_at = own.counts.get(rule, (count, None))
            if count != old and changed_at is not None:
                latest_change = max(changed_at, latest_change or changed_at)
            own.counts[rule] = count, changed_at if count == old else now
        if latest_change is None:
            return
        so_far = own.pauses.pop() if own.paused_in == number else SLOWEST
        own.pauses.append(min(now - latest_change, so_far))
        own.pace, own.paused_in = median_high(own.pauses), number

    def forget_all_but(self, switch: str, rules: Container[object]) -> None:
        if own := self._switches.get(switch):
            own.counts = {rule: count for rule, count in own.counts.items() if rule in rules}

    def of(self, switch: str) -> float | None:
        """None until one of its counters has been seen to change twice."""
        own = self._switches.get(switch)
        return own.pace if own else None

    def counts_packets(self, switch: str) -> bool | None:
        """None until it has been asked for a flow's counts."""
        own = self._switches.get(switch)
        return own.has_packets if own else None

    def counts_octets(self, switch: str) -> bool | None:
        own = self._switches.get(switch)
        return own.has_octets if own else None
