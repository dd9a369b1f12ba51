"""Circuits: two-way services between two ports, carried as one tagged flow each way."""

from collections.abc import Iterable
from typing import NamedTuple

BACK = ":back"
"""A circuit's first direction has the circuit's name, and the other has this after it."""
UNTAGGED = 0
"""In place of a VLAN: the frames that have no tag."""


class End(NamedTuple):
    switch: str
    port: int
    vlan: int | None = None
    """None for the whole port."""
    host: str = ""
    """The host by which it was given, if it was."""
    last_vlan: int = 0
    """If not 0, it takes the VLANs from `vlan` to this one, and they keep their tags."""

    @property
    def swapped_vlan(self) -> int | None:
        """The tag that its frames lose on the way in, and gain on the way out."""
        return None if self.last_vlan else self.vlan or None

    @property
    def vlans(self) -> range:
        """Those that it takes, with UNTAGGED for frames that have none."""
        if self.vlan is None:
            return range(4096)
        return range(self.vlan, max(self.vlan, self.last_vlan) + 1)

    @property
    def vlan_text(self) -> int | str | None:
        """As a file gives it."""
        if self.last_vlan:
            return f"{self.vlan}-{self.last_vlan}"
        return "untagged" if self.vlan == UNTAGGED else self.vlan

    def meets(self, other: "End") -> bool:
        """Whether some frame belongs to both."""
        own, others = self.vlans, other.vlans
        return self[:2] == other[:2] and own.start < others.stop and others.start < own.stop

    def __str__(self) -> str:
        vlan = {None: "", UNTAGGED: ", untagged"}.get(self.vlan, f", VLAN {self.vlan_text}")
        return f"port {self.port} of {self.switch}{vlan}"


class Leg(NamedTuple):
    """What makes a flow one direction of a circuit."""

    circuit: str
    back: bool
    ingress: End
    egress: End
    tag: int
    """The VLAN that its frames bear between the two ends."""

    @property
    def reverse_name(self) -> str:
        """The flow of the other direction."""
        return self.circuit if self.back else self.circuit + BACK

    @property
    def twin(self) -> str:
        """`reverse_name`, as programs that read a loaded scenario may know it."""
        return self.reverse_name


def spoken(flow: str) -> str:
    """A flow's name as people read it, where the direction of a circuit matters."""
    return f"{flow.removesuffix(BACK)} (reverse)" if flow.endswith(BACK) else flow


def services_of(flows: Iterable[str]) -> list[str]:
    """These flows' names as people know them: a circuit once, by its own name."""
    return list(dict.fromkeys(flow.removesuffix(BACK) for flow in flows))
