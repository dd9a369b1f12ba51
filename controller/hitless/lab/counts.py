"""One simulated switch's counters, worked out from the flows' rates whenever they are read."""

from collections import Counter

from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Key, meter_key

_PACKET_BYTES = 1000


class Counts:
    def __init__(self, switch: str, plane: DataPlane) -> None:
        self._switch, self._plane = switch, plane
        self._read_at: dict[Key, float] = {}
        self._bits, self._dropped_bits = Counter[Key](), Counter[Key]()

    def entry_set(self, key: Key, is_there: bool, now: float) -> None:
        """A rule that is replaced keeps its counts."""
        if is_there:
            self._read_at.setdefault(key, now)
        else:
            self._read_at.pop(key, None)
            del self._bits[key], self._dropped_bits[key]

    def of_rule(self, key: Key, now: float) -> tuple[int, int]:
        """Packets and bytes."""
        seconds, self._read_at[key] = now - self._read_at.get(key, now), now
        if rate := self._plane.rate_at(self._switch, key):
            self._bits[key] += round(rate * seconds)
            if meter := self._plane.meter_at(self._switch, key):
                self._bits[meter_key(meter[0])] += round(rate * seconds)
                self._dropped_bits[meter_key(meter[0])] += round(max(rate - meter[1], 0) * seconds)
        return _packets_and_bytes(self._bits[key])

    def of_meters(self, numbers: list[int], now: float) -> dict[int, tuple[int, ...]]:
        """What each was offered, and what it dropped."""
        for key, entry in list(self._plane.tables[self._switch].entries.items()):
            if entry.rewrites and entry.rewrites[0][0] == "meter":
                self.of_rule(key, now)
        found: dict[int, tuple[int, ...]] = {}
        for number in numbers:
            offered, dropped = self._bits[meter_key(number)], self._dropped_bits[meter_key(number)]
            found[number] = *_packets_and_bytes(offered), *_packets_and_bytes(dropped)
        return found


def _packets_and_bytes(bits: int) -> tuple[int, int]:
    return bits // 8 // _PACKET_BYTES, bits // 8
