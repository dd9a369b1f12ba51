"""Which groups and meters on one switch are ours, as they have no cookie.

All in the range that the operator has given are ours, and so are all in the usual range. A switch
that reports a lower maximum leaves only ids that others may use too. There we own just those that
we have borrowed, or that our rules refer to.
"""

from collections.abc import Container, Iterator, Mapping, Set

from hitless.rollout.observed.tables.requests import Features
from hitless.rollout.rules.entries import (
    GROUP_IDS,
    IDS_A_BYPASS,
    METER_IDS,
    Body,
    Group,
    Key,
    Meter,
    groups_from,
    meter_in,
)
from hitless.rollout.settings import Settings


class Ids:
    def __init__(self, settings: Settings) -> None:
        self._settings, self.features = settings, Features()
        self.of_others: set[Key] = set()
        """The groups and meters that were listed, and are not ours."""
        self.borrowed: set[Group | Meter] = set()
        self.absent: set[Group | Meter] = set()
        """The borrowed ids that the latest listing did not have."""

    @property
    def meters(self) -> range:
        """The ids that may be given to new meters."""
        return self._settings.meter_ids or _fitting(METER_IDS, self.features.most_meters)

    @property
    def groups(self) -> range:
        return self._settings.group_ids or _fitting(GROUP_IDS, self.features.most_groups)

    def ours(self, listed: Mapping[Key, Body], known: Container[Key]) -> Mapping[Key, Body]:
        """Of a listing with every kind of entry. We want or have written those `known`."""
        doubtful = {
            key for key in listed if isinstance(key, Group | Meter) and not self.is_reserved(key)
        }
        self.absent = self.borrowed - doubtful
        self.of_others = {key for key in doubtful - self.borrowed if key not in known}
        if not self.of_others:
            return listed
        self.of_others.difference_update(map(meter_in, listed.values()))
        return {key: body for key, body in listed.items() if key not in self.of_others}

    def free_meters(self, taken: Container[Key], start: int = 0) -> Iterator[Meter]:
        """The search begins so far into the range."""
        ids = self.meters
        meters = (Meter(ids[(start + step) % len(ids)]) for step in range(len(ids)))
        return (meter for meter in meters if meter not in taken and meter not in self.of_others)

    def free_groups(self, taken: Set[Key]) -> tuple[Group, ...] | None:
        """Enough for one bypass."""
        for first in (number for number in self.groups if number % IDS_A_BYPASS == 0):
            groups = groups_from(first)
            is_free = taken.isdisjoint(groups) and self.of_others.isdisjoint(groups)
            if is_free and groups[-1].number in self.groups:
                return groups
        return None

    def is_reserved(self, key: Group | Meter) -> bool:
        if isinstance(key, Meter):
            return key.number in (self._settings.meter_ids or METER_IDS)
        return key.number in (self._settings.group_ids or GROUP_IDS)


def _fitting(usual: range, most: int | None) -> range:
    """Highest first on a small switch, as others mostly count from 1.

    Some switches that have groups or meters report none.
    """
    if not most or most >= usual[-1]:
        return usual
    return range(most, 0, -1)
