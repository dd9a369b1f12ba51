"""One simulated switch's counters, worked out from the flows' rates whenever they are read."""

from collections import Counter
from collections.abc import Callable

from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import Key, meter_key
from hitless.lab.quirks import Quirks

_PACKET_BYTES, _HEADER_BYTES = 1000, 66
NO_COUNT = 2**64 - 1


class Counts:
    def __init__(self, switch: str, plane: DataPlane, quirks: Callable[[], Quirks]) -> None:
        self._switch, self._plane, self._quirks = switch, plane, quirks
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
        if pace := self._quirks().counter_pace:
            now -= now % pace
        seconds = max(now - self._read_at.setdefault(key, now), 0)
        self._read_at[key] += seconds
        if rate := self._plane.rate_at(self._switch, key):
            self._bits[key] += round(rate * seconds)
            if meter := self._plane.meter_at(self._switch, key):
                self._bits[meter_key(meter[0])] += round(rate * seconds)
                self._dropped_bits[meter_key(meter[0])] += round(max(rate - meter[1], 0) * seconds)
        packets, octets = self._packets_and_bytes(self._bits[key])
        lacks = self._quirks().lacks_counters
        return NO_COUNT if "packets" in lacks else packets, NO_COUNT if "bytes" in lacks else octets

    def of_meters(self, numbers: list[int], now: float) -> dict[int, tuple[int, ...]]:
        """What each was offered, and what it dropped."""
        for key, entry in list(self._plane.tables[self._switch].entries.items()):
            if entry.rewrites and entry.rewrites[0][0] == "meter":
                self.of_rule(key, now)
        found: dict[int, tuple[int, ...]] = {}
        for number in numbers:
            offered, dropped = self._bits[meter_key(number)], self._dropped_bits[meter_key(number)]
            counts = *self._packets_and_bytes(offered), *self._packets_and_bytes(dropped)
            found[number] = (NO_COUNT,) * 4 if "meters" in self._quirks().lacks_counters else counts
        return found

    def _packets_and_bytes(self, bits: int) -> tuple[int, int]:
        on_the_wire = bits // 8 // _PACKET_BYTES
        packets = -(-on_the_wire // self._quirks().merges_segments)
        return packets, bits // 8 - _HEADER_BYTES * (on_the_wire - packets)
