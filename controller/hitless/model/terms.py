"""What a flow or circuit is promised, whichever path it is on."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Terms:
    protect: bool | None = None
    """Whether it gets bypasses. None leaves that to the controller's setting."""
    priority: int = 0
    """Higher ones get bypasses first, and are healed first."""

    def is_protected(self, by_default: bool) -> bool:
        return by_default if self.protect is None else self.protect


NO_TERMS = Terms()
