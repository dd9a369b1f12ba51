"""What the engine asks of a switch's counters, and what the switch answers."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from hitless.rollout.counters.segments import Tally
from hitless.rollout.rules.entries import Body, Meter, Rule, meter_in


class CountRules(NamedTuple):
    switch: str
    token: int
    """The same for all the switches whose counts are to be compared."""
    rules: Collection[Rule]
    singly: bool
    """Whether each is asked for by itself, or picked out of one listing."""
    meters: bool
    """Whether the meters' counts are asked for first."""


class RuleCount(NamedTuple):
    rule: Rule
    body: Body
    packets: int | None
    octets: int | None
    """Either is None if the switch does not count it."""


class MeterCount(NamedTuple):
    packets: int = 0
    octets: int = 0
    """With `packets`, what has been offered to it."""
    dropped_packets: int = 0
    dropped_octets: int = 0


def passed(count: RuleCount, meters: Mapping[Meter, MeterCount | None]) -> Tally | None:
    """What has passed a rule and its meter. None if the switch does not count that."""
    meter = meter_in(count.body)
    dropped = meters.get(meter) if meter else MeterCount()
    if count.packets is None or dropped is None:
        return None
    octets = None if count.octets is None else count.octets - dropped.dropped_octets
    return Tally(count.packets - dropped.dropped_packets, octets)
