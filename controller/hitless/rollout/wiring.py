"""What the switches have said about the cabling, held against the file."""

import logging
from collections.abc import Mapping

from hitless.model.network import Arc, Network, link_text

log = logging.getLogger("hitless")

Port = tuple[str, int]


class Wiring:
    """Faults by link. Only evidence makes one: silence from LLDP never does."""

    def __init__(self, network: Network, now: float) -> None:
        self._network = network
        self._down: dict[Arc, str] = {}
        self._astray: dict[Arc, str] = {}
        self.faults: dict[Arc, str] = {}
        """What is wrong with each faulty link, by its ends."""
        self.mended_at: dict[Arc, float] = {}
        self.absent_since = dict.fromkeys(network.switches, now)
        self.changes = 0

    def state(self, ends: Arc) -> str:
        if ends not in self.faults:
            return "unknown" if self.absent_since.keys() >= set(ends) else "up"
        return "down" if ends in self._down or ends[::-1] in self._down else "miswired"

    def connected(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
        """A switch lists its ports, each up or not. One that lists none says nothing."""
        self.absent_since.pop(switch, None)
        self.changes += 1
        for number in self._network.arc_from[switch]:
            self.port_changed((switch, number), ports.get(number, not ports), now)

    def disconnected(self, switch: str, now: float) -> None:
        self.absent_since[switch] = now
        self.changes += 1

    def port_changed(self, port: Port, up: bool, now: float) -> None:
        if arc := self._arc(port):
            if up:
                self._down.pop(arc, None)
            else:
                self._down[arc] = f"is down (port {port[1]} of {port[0]})"
                # It may be plugged in rightly next time.
                self._astray.pop(arc, None)
            self._update(arc, now)

    def heard(self, sender: Port, receiver: Port, now: float) -> None:
        """An LLDP frame sent from one port came in at another."""
        out, back = self._arc(sender), self._arc(receiver)
        right = out is not None and back == out[::-1]
        for arc, near, far in ((out, sender, receiver), (back, receiver, sender)):
            if arc is None:
                continue
            if right:
                self._astray.pop(arc, None)
            else:
                self._astray[arc] = (
                    f"leads elsewhere (port {near[1]} of {near[0]} "
                    f"reaches port {far[1]} of {far[0]})"
                )
            self._update(arc, now)

    def _arc(self, port: Port) -> Arc | None:
        return self._network.arc_from.get(port[0], {}).get(port[1])

    def _update(self, arc: Arc, now: float) -> None:
        link = self._network.link[arc]
        found = (kind[a] for kind in (self._down, self._astray) for a in link.arcs if a in kind)
        fault, known = next(found, None), link.ends in self.faults
        if fault:
            self.faults[link.ends] = fault
        elif known:
            del self.faults[link.ends]
            self.mended_at[link.ends] = now
        if bool(fault) != known:
            self.changes += 1
            log.warning("link %s %s", link_text(link.ends), fault or "is up again")
