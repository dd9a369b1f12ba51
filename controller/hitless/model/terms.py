"""What a flow or circuit is promised, whichever path it is on."""

from dataclasses import dataclass
from typing import Literal

LARGEST_MTU = 16_000


@dataclass(frozen=True, slots=True)
class Terms:
    protect: bool | None = None
    """Whether it gets bypasses. None leaves that to the controller's setting."""
    priority: int = 0
    """Higher ones get bypasses first, and are healed first."""
    mtu: int | None = None
    """The largest packet that it needs carried. None means what its present path passes."""
    police: bool | None = None
    """Whether a meter holds it to its demand. None leaves that to the controller's setting."""
    burst: int | None = None
    """The bytes that its meter lets through at once. None is for the usual amount."""
    description: str = ""
    apart_from: tuple[str, ...] = ()
    """The flows and circuits that must not fail together with it. That binds them too."""
    prefer: Literal["delay"] | None = None
    """What its paths are chosen for. None is for few hops, and room to spare."""

    def is_policed(self, by_default: bool) -> bool:
        return by_default if self.police is None else self.police

    def is_protected(self, by_default: bool) -> bool:
        return by_default if self.protect is None else self.protect


NO_TERMS = Terms()
REPORTED = (
    *("name", "state", "reason", "carried_on", "home", "measured", "delivered", "loss"),
    *("policed", "protection", "exposed", "protection_reason", "since", "shares"),
)
"""What the controller says of a flow or circuit. Nobody can set these."""
