"""Telling loss from noise, in the gap between two counters that a flow passes one after the other.

The counters are never read at the same moment, and packets are on their way between them. So the
gap goes up and down. Loss only ever widens it: the gap must keep growing, by more than it has been
seen to shrink and by more than a queue can explain.
"""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

_GROUPS = 4
_GROUP_SIZES = 3, 5, 8, 12
FEWEST_SAMPLES, MOST_SAMPLES = _GROUPS * _GROUP_SIZES[0], _GROUPS * _GROUP_SIZES[-1]
LEAST_SHARE = 0.005
"""Two switches that renew their counters at slightly different rates can feign less than this."""
_FEWEST_PACKETS = 5
_BURSTINESS = 3
"""How much faster than a flow's mean rate its queue is taken to be served."""


class Sample(NamedTuple):
    at: float
    sent: int
    arrived: int
    delay: float | None
    """Of a marker between the two counters, at about that time."""
    doubt: int = 0
    """By how much a counter that is seldom renewed may be out of date."""

    @property
    def gap(self) -> int:
        return self.sent - self.arrived


def lost_share(samples: Sequence[Sample]) -> float:
    """By the fewest of the latest samples that show a loss. 0 if none do."""
    for size in _GROUP_SIZES:
        if len(samples) >= _GROUPS * size and (
            share := _shown_by(samples[-_GROUPS * size :], size)
        ):
            return share
    return 0.0


def _shown_by(samples: Sequence[Sample], size: int) -> float:
    groups = (samples[start : start + size] for start in range(0, len(samples), size))
    middles = [sorted(group, key=lambda sample: sample.gap)[size // 2] for group in groups]
    noise = _noise([sample.gap for sample in samples])
    if any(later.gap - earlier.gap <= noise for earlier, later in pairwise(middles)):
        return 0.0
    first, last = middles[0], middles[-1]
    lost, sent = last.gap - first.gap, last.sent - first.sent
    delays = sorted(sample.delay for sample in samples if sample.delay) or [0.0]
    # One slow marker may have been held up on its way to the controller, and counts for less.
    longest = max(delays[-1] / _BURSTINESS, delays[max(len(delays) - 2, 0)])
    queued = _BURSTINESS * sent / (last.at - first.at) * (longest - delays[0])
    doubt = max(sample.doubt for sample in samples)
    if lost < max(_FEWEST_PACKETS, queued + doubt, LEAST_SHARE * sent) or sent <= 0:
        return 0.0
    onset = _onset(middles)
    return min((last.gap - onset.gap) / max(last.sent - onset.sent, 1), 1.0)


def _onset(middles: Sequence[Sample]) -> Sample:
    """The first sample after which the gap grew at least a quarter as much as it did last.

    Less than that is taken for chance, from before the loss began.
    """
    growth = [later.gap - earlier.gap for earlier, later in pairwise(middles)]
    return next(own for own, grown in zip(middles, growth, strict=False) if 4 * grown >= growth[-1])


def _noise(gaps: list[int]) -> int:
    """The most that the gap has shrunk.

    One sample in twelve may stick out, as when a switch renews its counters in mid-reading. A
    fall that lasts always counts.
    """
    falls = sorted((earlier - later for earlier, later in pairwise(gaps)), reverse=True)
    lasting = (
        min(gaps[max(at - 2, 0) : at]) - max(gaps[at : at + 2]) for at in range(1, len(gaps))
    )
    return max(falls[len(gaps) // FEWEST_SAMPLES], *lasting, 0)


def is_steady(samples: Sequence[Sample]) -> bool:
    """Whether many packets have been sent, and the gap has not grown."""
    early, late = samples[:3], samples[-3:]
    growth = median_low(s.gap for s in late) - median_low(s.gap for s in early)
    sent = late[-1].sent - early[0].sent
    return sent * LEAST_SHARE >= _FEWEST_PACKETS and growth < sent * LEAST_SHARE / 2
