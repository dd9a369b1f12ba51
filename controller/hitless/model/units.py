"""Showing rates and counts. Inside the program a rate is always whole bit/s."""

from decimal import Decimal

MEGA = 10**6


def megabits(rate: int) -> int | float:
    """A rate as files and JSON give it: a bare number of Mbit/s."""
    return rate // MEGA if rate % MEGA == 0 else rate / MEGA


def rate_text(rate: int) -> str:
    """A rate in words, without rounding: two different rates never read the same."""
    for power, prefix in ((12, "T"), (9, "G"), (6, "M"), (3, "k")):
        if rate >= 10**power:
            return f"{Decimal(rate).scaleb(-power).normalize():f} {prefix}bit/s"
    return f"{rate} bit/s"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def count(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}{ending}"
