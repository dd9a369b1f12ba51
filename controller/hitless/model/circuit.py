"""Circuits: two-way services between two ports, carried as one tagged flow each way."""

from typing import NamedTuple

BACK = ":back"
"""A circuit's first direction has the circuit's name, and the other has this after it."""


class End(NamedTuple):
    switch: str
    port: int
    vlan: int | None = None
    """None for the whole port."""
    host: str = ""
    """The host by which it was given, if it was."""

    def __str__(self) -> str:
        vlan = "" if self.vlan is None else f", VLAN {self.vlan}"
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
    def twin(self) -> str:
        """The flow of the other direction."""
        return self.circuit if self.back else self.circuit + BACK
