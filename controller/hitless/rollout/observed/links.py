"""What the switches and the probes have said about the cabling, held against the file."""

import logging
from collections.abc import Iterable, Mapping
from math import inf

from hitless.model.circuit import End
from hitless.model.network import Arc, Network
from hitless.rollout.changes import Topic

log = logging.getLogger("hitless")

Port = tuple[str, int]
_FLAP_MEMORY = 12
"""In hold-downs. A link that fails again this soon after its own has ended is flapping."""
_LONGEST_HOLD = 3600.0


class Links:
    """Faults by link. Only evidence makes one."""

    def __init__(self, network: Network, hold_down: float) -> None:
        self._network, self._hold_down = network, hold_down
        self._down: dict[Arc, str] = {}
        self._astray: dict[Arc, str] = {}
        self._silent: dict[Arc, str] = {}
        self._ports: dict[str, dict[int, bool]] = {}
        self._grown: set[str] = set()
        self.faults: dict[Arc, str] = {}
        """What is wrong with each faulty link, by its key. Flows are kept off it both ways."""
        self.blocked: dict[Arc, str] = {}
        """The same for each arc that carries nothing. A link may be silent one way only."""
        self.held_until: dict[Arc, float] = {}
        """For each link that has been repaired, the end of its hold-down."""
        self._holds: dict[Arc, float] = {}
        self.changed = Topic[Arc]()
        """It names each arc that has become blocked, or no longer is."""

    def fault_kind(self, arc: Arc) -> str | None:
        both = {arc, self._network.back[arc]}
        kinds = {"down": self._down, "miswired": self._astray, "silent": self._silent}
        return next((k for k, arcs in kinds.items() if both & arcs.keys()), None)

    def is_down(self, arc: Arc) -> bool:
        return bool(self._down) and (arc in self._down or self._network.back[arc] in self._down)

    def end_fault(self, end: End) -> str | None:
        """An implied host need not exist, so only a port that is there can fail it."""
        ports, host = self._ports.get(end.switch), self._network.hosts.get(end.host)
        if not ports or ports.get(end.port, bool(host and host.implied)):
            return None
        what = "is down" if end.port in ports else "does not exist"
        whose = f", to the host {end.host}," if host else ""
        return f"port {end.port} of {end.switch}{whose} {what}"

    def has_a_port_down(self, switch: str) -> bool:
        return not all(self._ports.get(switch, {}).values())

    def ports(self, switch: str) -> Iterable[int]:
        return self._ports.get(switch, ())

    def take_grown(self) -> set[str]:
        """The switches that may have gained a port since the last call."""
        grown, self._grown = self._grown, set()
        return grown

    def connected(self, switch: str, ports: Mapping[int, bool], now: float) -> None:
        """A switch lists its ports, each forwarding or not. One that lists none says nothing."""
        self._ports[switch] = dict(ports)
        self._grown.add(switch)
        for number, arc in self._network.arc_from[switch].items():
            self._set_port(arc, ports.get(number, not ports), now)

    def port_news(self, switch: str, ports: Mapping[int, bool]) -> dict[int, bool]:
        """Where this list of its ports differs from what the switch has said before."""
        known = self._ports.get(switch, {})
        gone = dict.fromkeys(known.keys() - ports.keys(), False) if ports else {}
        return {port: up for port, up in (gone | dict(ports)).items() if up != known.get(port)}

    def inherit(self, earlier: "Links", arcs: Mapping[Arc, Arc], now: float) -> None:
        """Keep what was known before a reload. `arcs` leads from the old names to the new."""
        for old, new in arcs.items():
            if old in earlier._down:
                self._down[new] = f"is down (port {self._network.port[new]} of {new[0]})"
            if old in earlier._astray:
                self._astray[new] = earlier._astray[old]
            if old in earlier._silent:
                self._silent[new] = earlier._silent[old]
            for own, others in (
                (self.held_until, earlier.held_until),
                (self._holds, earlier._holds),
            ):
                if old in others:
                    own[self._network.link[new].key] = others[old]
        for old, new in arcs.items():
            if old in earlier.faults:
                self.faults[self._network.link[new].key] = earlier.faults[old]  # It is no news.
                self._update(new, now)

    def port_changed(self, port: Port, up: bool, now: float) -> None:
        if self._ports.get(port[0]):
            self._ports[port[0]][port[1]] = up
            self._grown.add(port[0])
        if arc := self.arc_at(port):
            self._set_port(arc, up, now)

    def _set_port(self, arc: Arc, up: bool, now: float) -> None:
        if up:
            self._down.pop(arc, None)
        else:
            self._down[arc] = f"is down (port {self._network.port[arc]} of {arc[0]})"
            # It may be plugged in rightly next time.
            self._astray.pop(arc, None)
        self._update(arc, now)

    def heard(self, sender: Port, receiver: Port, now: float) -> None:
        """A probe sent from one port came in at another."""
        out, back = self.arc_at(sender), self.arc_at(receiver)
        right = out is not None and back == self._network.back[out]
        if right and not self._astray:
            return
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

    def fell_silent(self, arc: Arc, used_to_pass: bool, now: float) -> None:
        what = "has stopped passing probes" if used_to_pass else "passes no probes"
        self._silent[arc] = f"{what} ({self._network.arc_text(arc)})"
        self._update(arc, now)

    def not_silent(self, arc: Arc, now: float) -> None:
        if self._silent.pop(arc, None):
            self._update(arc, now)

    def arc_at(self, port: Port) -> Arc | None:
        return self._network.arc_from.get(port[0], {}).get(port[1])

    def _update(self, arc: Arc, now: float) -> None:
        link = self._network.link[arc]
        found = (kind[a] for kind in (self._down, self._astray) for a in link.arcs if a in kind)
        both, fault = next(found, None), None
        for way in link.arcs:
            why = both or self._silent.get(way)
            if bool(why) != (self.blocked.pop(way, None) is not None):
                self.changed.announce([way])
            if why:
                self.blocked[way], fault = f"the link {link} {why}", fault or why
        known = self.faults.pop(link.key, None) is not None
        if fault:
            self.faults[link.key] = fault
        if fault and not known:
            self._holds[link.key] = self._next_hold(link.key, now)
            log.warning("link %s %s", link, fault)
        elif known and not fault:
            hold = self._holds.get(link.key, self._hold_down)
            self.held_until[link.key] = now + hold
            flapping = f", and is held down for {hold:g} s as it keeps failing"
            log.warning("link %s is up again%s", link, flapping * (hold > self._hold_down))

    def _next_hold(self, link: Arc, now: float) -> float:
        """It doubles for as long as the link keeps failing."""
        if now >= self.held_until.get(link, -inf) + _FLAP_MEMORY * self._hold_down:
            return self._hold_down
        return max(min(2 * self._holds[link], _LONGEST_HOLD), self._hold_down)
