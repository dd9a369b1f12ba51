"""The state of each switch, as its connection and its answers show it."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import NamedTuple

from hitless.rollout.changes import Topic
from hitless.rollout.observed.tables.session import Session

RECONNECT = 8.0  # Open vSwitch's longest pause between attempts to reach a controller


class SwitchState(Enum):
    """In any state but READY a switch is *unreachable*: it cannot be made to change a rule."""

    UNHEARD = "has not connected since the controller started"
    DISCONNECTED = "has lost its connection"
    READY = "answers requests"
    HUNG = "is connected, and a request has timed out"
    LAGGING = "acknowledges writes, and its canary does not show them"


TRANSITIONS: Mapping[SwitchState, tuple[SwitchState, ...]] = {
    SwitchState.UNHEARD: (SwitchState.READY,),
    SwitchState.DISCONNECTED: (SwitchState.READY,),
    SwitchState.READY: (SwitchState.DISCONNECTED, SwitchState.HUNG, SwitchState.LAGGING),
    SwitchState.HUNG: (SwitchState.DISCONNECTED, SwitchState.READY, SwitchState.LAGGING),
    SwitchState.LAGGING: (SwitchState.DISCONNECTED, SwitchState.READY, SwitchState.HUNG),
}
_TOLD_AS = {
    SwitchState.UNHEARD: "is not connected",
    SwitchState.DISCONNECTED: "is not connected",
    SwitchState.HUNG: "does not answer",
    SwitchState.LAGGING: "does not forward by its new rules yet",
}


class Unreachable(NamedTuple):
    since: float
    why: str


class Switches:
    def __init__(self, names: Iterable[str], now: float) -> None:
        self.state = dict.fromkeys(names, SwitchState.UNHEARD)
        self.unreachable = {name: _unreachable(name, s, now) for name, s in self.state.items()}
        self.changed = Topic[str]()
        """It names each switch that becomes reachable or unreachable."""

    @property
    def unheard(self) -> set[str]:
        return {name for name in self.unreachable if self.state[name] is SwitchState.UNHEARD}

    def inherit(self, earlier: "Switches", names: Mapping[str, str]) -> None:
        """Keep what was known before a reload. `names` leads from the old names to the new."""
        for old, new in names.items():
            if earlier.state[old] is not SwitchState.UNHEARD:
                self.state[new] = SwitchState.DISCONNECTED
            if old in earlier.unreachable:
                since = earlier.unreachable[old].since
                self.unreachable[new] = _unreachable(new, self.state[new], since)

    def judge(self, name: str, session: Session, now: float) -> bool:
        """Put the switch in the state that its session shows. True if that is another."""
        old = new = self.state[name]
        if not session.connected:
            new = old if old is SwitchState.UNHEARD else SwitchState.DISCONNECTED
        elif session.hung:
            new = SwitchState.HUNG
        elif session.table.canary.stuck:
            new = SwitchState.LAGGING
        else:
            new = SwitchState.READY
        if new is old:
            return False
        if new not in TRANSITIONS[old]:
            raise RuntimeError(f"a switch that is {old.name} cannot become {new.name}")
        self.state[name], before = new, self.unreachable.pop(name, None)
        if new is not SwitchState.READY:
            self.unreachable[name] = _unreachable(name, new, before.since if before else now)
        if SwitchState.READY in (old, new):
            self.changed.announce([name])
        return True

    def unreachable_since(self, latest: float) -> set[str]:
        """Those that have been unreachable since then or longer, and had time to connect at all."""
        found = set()
        for name, (since, _) in self.unreachable.items():
            grace = RECONNECT if self.state[name] is SwitchState.UNHEARD else 0.0
            if since + grace <= latest:
                found.add(name)
        return found


def _unreachable(name: str, state: SwitchState, since: float) -> Unreachable:
    return Unreachable(since, f"switch {name} {_TOLD_AS[state]}")
