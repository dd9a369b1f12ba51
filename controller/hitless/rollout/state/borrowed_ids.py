"""The group and meter ids that we use outside our own range, on switches that have few.

They are saved before they are written. So a later controller can tell an entry that was left
half-way from one of another application's.
"""

from collections.abc import Iterable

from hitless.model.network import Network
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.entries import Group, Key, Meter

_KINDS: dict[str, type[Group | Meter]] = {"Group": Group, "Meter": Meter}


class BorrowedIds:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.unsaved: dict[str, str | None] = {}
        self._lenders: set[str] = set()

    def restore(self, rows: Iterable[str], observed: ObservedNetwork) -> None:
        names = {switch.dpid: name for name, switch in self._network.switches.items()}
        for dpid, kind, number in map(str.split, rows):
            if switch := names.get(int(dpid)):
                self.note(switch, _KINDS[kind](int(number)), observed)

    def note(self, switch: str, key: Key, observed: ObservedNetwork) -> None:
        """The entry is about to be written or removed."""
        ids = observed.tables.session[switch].ids
        if isinstance(key, Group | Meter) and not ids.is_reserved(key):
            ids.absent.discard(key)
            if key not in ids.borrowed:
                ids.borrowed.add(key)
                self._lenders.add(switch)
                self.unsaved[self._row(switch, key)] = switch

    def review(self, observed: ObservedNetwork) -> None:
        """Give back those that are shown to be gone. Call it once nothing is staged."""
        for switch in self._lenders:
            session = observed.tables.session[switch]
            while session.ids.absent:
                if (key := session.ids.absent.pop()) not in session.table.besides_rules:
                    session.ids.borrowed.remove(key)
                    self.unsaved[self._row(switch, key)] = None

    def _row(self, switch: str, key: Group | Meter) -> str:
        return f"{self._network.switches[switch].dpid} {type(key).__name__} {key.number}"
