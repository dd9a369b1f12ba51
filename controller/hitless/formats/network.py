"""Building a network from a scenario, assigning what the file leaves out."""

from collections import Counter
from collections.abc import Callable, Container, Iterable

from hitless.formats.schema import ScenarioSpec, unknown
from hitless.formats.values import ip_text, mac_text
from hitless.model.errors import Place, ScenarioError, quote
from hitless.model.network import Arc, Host, Link, Network, Switch, link_text

_FIRST_HOST_IP = 0x0A000001  # 10.0.0.1
_IMPLIED_IPS = 0x64400000  # 100.64.0.0/10
_IMPLIED_MACS = 0x020000000000
_IMPLIED_PORT = 100


class _Numbers:
    """Numbers that must be unique. Claim every stated one before asking for a free one."""

    __slots__ = ("lowest", "owners", "show", "what")

    def __init__(self, what: str, lowest: int = 1, show: Callable[[int], str] = str) -> None:
        self.what, self.lowest, self.show = what, lowest, show
        self.owners: dict[int, str] = {}

    def claim(self, number: int | None, owner: str, place: Place) -> None:
        if number is None:
            return
        if number in self.owners:
            raise ScenarioError(
                f"{self.what} {self.show(number)} is repeated: {self.owners[number]} has it "
                "already. Give each its own",
                place,
            )
        self.owners[number] = owner

    def given_or_next(self, number: int | None) -> int:
        if number is None:
            number = self.lowest = self.free_from(self.lowest)
        return number

    def free_from(self, number: int) -> int:
        while number in self.owners:
            number += 1
        self.owners[number] = ""
        return number


def build_network(spec: ScenarioSpec) -> Network:
    _check_slips(spec)
    switches = _switches(spec)
    ports = {name: _Numbers("port") for name in switches}
    names = _link_names(spec, switches)
    for index, link in enumerate(spec.links):
        for end, port in zip(link.ends, link.ports or (), strict=False):
            owner = f"the link {link_text(link.ends)}"
            ports[end].claim(port, f"on {end}, {owner}", ("links", index, "ports"))
    shared: set[tuple[str, int | None]] = set()
    for name, host in spec.hosts.items():
        if host.switch not in switches:
            raise ScenarioError(unknown("switch", host.switch, switches), ("hosts", name, "switch"))
        owner = f"on {host.switch}, the host {name}"
        if (host.switch, host.port) not in shared:  # Hosts may share a port, but not a link's.
            ports[host.switch].claim(host.port, owner, ("hosts", name, "port"))
            shared.add((host.switch, host.port))
    for circuit in spec.circuits.values():
        for side in circuit.ends:
            if side.switch in ports and side.port is not None:  # It is never assigned.
                ports[side.switch].owners.setdefault(side.port, "")
    links = []
    for link, (name, parallel) in zip(spec.links, names, strict=True):
        a, b = link.ends
        numbers = link.ports or (ports[a].given_or_next(None), ports[b].given_or_next(None))
        links.append(Link(link.ends, link.capacity, numbers, link.delay, name, parallel))
    low, high = spec.transport_vlans
    if low >= high:
        problem = f"[{low}, {high}] is not a range. Give the lowest VLAN, then the highest"
        raise ScenarioError(problem, ("transport_vlans",))
    return Network(switches, tuple(links), _hosts(spec, switches.values(), ports), (low, high))


def _check_slips(spec: ScenarioSpec) -> None:
    """Any end of a link becomes a switch. Refuse those that were plainly meant otherwise."""
    degree = Counter(end for link in spec.links for end in link.ends)
    unlisted = {name.casefold(): name for name in degree if name not in spec.switches}
    for name in spec.switches:
        if name not in degree and (meant := unlisted.get(name.casefold())):
            problem = f"no link has the switch {quote(name)}. Did you mean {quote(meant)}?"
            raise ScenarioError(problem, ("switches", name))
    for index, link in enumerate(spec.links):
        for name, other in (link.ends, link.ends[::-1]):
            host = spec.hosts.get(name)
            if host and host.switch == other and degree[name] == 1 and name not in spec.switches:
                raise ScenarioError(
                    f"{quote(name)} is a host, and links join switches only. Remove the link: "
                    "'hosts' attaches it already",
                    ("links", index, "ends"),
                )


def _switches(spec: ScenarioSpec) -> dict[str, Switch]:
    dpids = _Numbers("dpid")
    for name, switch in spec.switches.items():
        dpids.claim(switch.dpid, f"the switch {name}", ("switches", name, "dpid"))
    found = {
        name: Switch(
            name,
            dpids.given_or_next(switch.dpid),
            switch.settle,
            switch.position,
            switch.certificate,
        )
        for name, switch in spec.switches.items()
    }
    for link in spec.links:
        for name in link.ends:
            if name not in found:
                found[name] = Switch(name, dpids.given_or_next(None))
    return found


def _link_names(spec: ScenarioSpec, switches: Container[str]) -> list[tuple[str, bool]]:
    """Each link's name, and whether it is parallel to an earlier one."""
    taken: set[str] = set()
    for index, link in enumerate(spec.links):
        for what, names in (("switch", switches), ("host", spec.hosts), ("link", taken)):
            if link.name and link.name in names:
                problem = f"{quote(link.name)} is the name of a {what} already. Choose another"
                raise ScenarioError(problem, ("links", index, "name"))
        taken.add(link.name or "")
    count: Counter[Arc] = Counter()
    found = []
    for index, link in enumerate(spec.links):
        (a, b), name, place = link.ends, link.name or "", ("links", index, "ends")
        if a == b:
            raise ScenarioError(f"the link joins {quote(a)} to itself. Remove it", place)
        pair = min(link.ends, (b, a))
        count[pair] += 1
        if count[pair] > 1 and not name:
            if not link.ports:  # Likelier a slip than a second cable.
                raise ScenarioError(
                    f"the link {link_text(link.ends)} is repeated. If it is a parallel link, give "
                    "it a name. Otherwise keep one: it carries both directions, with capacity: "
                    "[there, back] if they differ",
                    place,
                )
            name = f"{a}-{b}-{count[pair]}"
            while name in taken or name in switches or name in spec.hosts:
                name += "'"
            taken.add(name)
        found.append((name, count[pair] > 1))
    return found


def _hosts(
    spec: ScenarioSpec, switches: Iterable[Switch], ports: dict[str, _Numbers]
) -> dict[str, Host]:
    ips, macs = _Numbers("address", _FIRST_HOST_IP, ip_text), _Numbers("address", 1, mac_text)
    for name, host in spec.hosts.items():
        ips.claim(host.ip, f"the host {name}", ("hosts", name, "ip"))
        macs.claim(host.mac, f"the host {name}", ("hosts", name, "mac"))
    found = {}
    for name, host in spec.hosts.items():
        port = ports[host.switch].given_or_next(host.port)
        ip, mac = ips.given_or_next(host.ip), macs.given_or_next(host.mac)
        given = (value is not None for value in (host.port, host.ip, host.mac))
        found[name] = Host(name, host.switch, port, ip, mac, False, *given)
    for switch in switches:
        name = f"{switch.name}-host"
        while name in found:
            name += "'"
        port = ports[switch.name].free_from(_IMPLIED_PORT)
        ip = ips.free_from(_IMPLIED_IPS + switch.dpid % 2**22)
        mac = macs.free_from(_IMPLIED_MACS + ip)
        found[name] = Host(name, switch.name, port, ip, mac, implied=True)
    return found
