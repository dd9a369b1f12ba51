"""Odd behaviours that real OpenFlow switches have shown, for a simulated one to copy."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Literal

from hitless.lab import wire
from hitless.lab.flow_table import Key
from hitless.model.match import FULL, Match


@dataclass
class Quirks:
    drops_own_probes: bool = False
    """A packet that the controller sends into the table never comes back, as on Lagopus."""
    lacks_table_port: bool = False
    """It answers such a packet with an error."""
    runs_lldp: bool = False
    """Its own agent takes every LLDP frame, before the table sees it."""
    confuses_masks: bool = False
    """An ADD replaces a rule of the same priority and fields whose mask differs, as on BOFUSS."""
    ignores: Callable[[Key], bool] = lambda _: False
    """Says which FlowMods it acknowledges and does not apply."""
    on_port_up: Literal["true", "stale", "nothing"] = "true"
    """What it reports when a port returns."""
    never_splits: bool = False
    """It sends a listing as one message, whose length wraps round past 64 KiB."""
    refuses_neighbour_discovery: bool = False
    has_groups: bool = True
    has_meters: bool = True
    has_second_table: bool = True
    tells_features: Literal["yes", "refuses", "ignores"] = "yes"
    most_groups: int = 0xFFFFFF00
    most_meters: int = 0xFFFF0000
    """With `most_groups`, the highest id that it takes."""
    most_rules: int = 1_000_000
    """As it reports. It takes more all the same."""
    meter_step: int = 1
    """It rounds a meter's rate and burst up to a multiple of this."""
    counter_pace: float = 0.0
    """It renews its counters only every so many seconds."""
    lacks_counters: Collection[Literal["packets", "bytes", "meters"]] = ()
    """It answers all ones for these."""
    merges_segments: int = 1
    """It counts so many packets as one, as with segmentation offload."""
    local_name: str = ""
    """The name of its LOCAL port, which it lists only if this is set."""

    def port_status(self, was_up: bool, up: bool) -> bool | None:
        """Whether it reports a port as up after this change. None if it reports nothing."""
        if was_up or not up:
            return up
        return {"true": True, "stale": False, "nothing": None}[self.on_port_up]

    def rounded(self, band: tuple[int, int]) -> tuple[int, int]:
        rate, burst = (amount + -amount % self.meter_step for amount in band)
        return rate, burst

    def features(self, kind: int) -> list[bytes]:
        if kind == wire.GROUP_FEATURES:
            return [wire.group_features(self.most_groups * self.has_groups)]
        if kind == wire.METER_FEATURES:
            return [wire.meter_features(self.most_meters * self.has_meters)]
        return [wire.table_features(n, self.most_rules) for n in range(1 + self.has_second_table)]

    def refuses(self, match: Match) -> bool:
        is_for_neighbours = any(name == "icmpv6_type" for name, _, _ in match)
        return self.refuses_neighbour_discovery and is_for_neighbours

    def victim(self, added: Key, held: Iterable[Key]) -> Key | None:
        """The rule that a switch which confuses masks takes the added one to be."""
        exact, masks = _parts(added)
        for other in held if masks else ():
            if other[0] == added[0]:
                other_exact, other_masks = _parts(other)
                is_alike = exact == other_exact and masks.keys() == other_masks.keys()
                if is_alike and masks != other_masks:
                    return other
        return None


def _parts(key: Key) -> tuple[Match, dict[str, int]]:
    """The fields that a rule tests whole, and the mask of each other one."""
    masks = {name: mask for name, _, mask in key[1] if mask != FULL.get(name, mask)}
    return tuple(test for test in key[1] if test[0] not in masks), masks
