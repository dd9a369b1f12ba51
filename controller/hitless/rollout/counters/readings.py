"""What the engine asks of a switch's counters, and what the switch answers."""

from collections.abc import Collection
from typing import NamedTuple

from hitless.rollout.rules.entries import Body, Rule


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
    packets: int
    octets: int


class MeterCount(NamedTuple):
    packets: int = 0
    octets: int = 0
    """With `packets`, what has been offered to it."""
    dropped_packets: int = 0
    dropped_octets: int = 0
