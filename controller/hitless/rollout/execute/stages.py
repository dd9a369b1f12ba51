"""The stages that a job goes through in each round.

`before_round.py` and `after_round.py` say what it waits for in each.
"""

from collections.abc import Mapping, Set
from enum import IntEnum, auto
from typing import TYPE_CHECKING

from hitless.model.network import Arc

if TYPE_CHECKING:
    from hitless.rollout.execute.run import Run

LOOK_AGAIN = 0.1


class Stage(IntEnum):
    """Stages and cues are numbers only because those are quicker to look up."""

    POLICING = auto()
    """Before anything else: no meter may pass more than the job's schedule has counted on."""
    PROTECTING = auto()
    """Before the first round: the new paths should have their bypasses. This has a deadline."""
    BETWEEN_ROUNDS = auto()
    ISOLATING = auto()
    """Before a new circuit's first round: every switch must drop its tags at the edge."""
    AWAITING_LATE_RULES = auto()
    """Before the first round: an earlier job's rules for these flows must have landed."""
    CHECKING = auto()
    """The links that flows will enter are probed, and the tables ahead are read."""
    MEASURING = auto()
    """Before the first round: the links that flows will enter must pass their largest packets."""
    RECHECKING = auto()
    """None of the links that were checked may have fallen behind with its probes since."""
    CLEARED = auto()
    """The round may be saved and sent."""
    BARRIERS = auto()
    """Every switch must acknowledge the round."""
    TAKING_EFFECT = auto()
    """Every switch must list its new rules, and its canary must show them in the data plane."""
    SETTLING = auto()
    """A timer stands in for the switches that cannot be probed."""
    EMPTYING = auto()
    """A probe and markers follow the last packets down each branch that flows have left."""
    IN_TRANSIT = auto()
    """A timer stands in for the links that cannot be probed."""
    PAUSED = auto()
    """A job that goes step by step must be told to take its next round."""
    FINISHED = auto()


class Cue(IntEnum):
    WAIT_IS_OVER = auto()
    NO_ROUND_LEFT = auto()
    ROUND_SENT = auto()
    CONFIRM_AGAIN = auto()
    """A switch has lost one of the round's rules, or some flows have left the job."""
    RECONSIDER = auto()
    """The job has turned back, or has lost flows before its first round."""


TRANSITIONS: Mapping[Stage, Mapping[Cue, Stage]] = {
    Stage.POLICING: {Cue.WAIT_IS_OVER: Stage.PROTECTING},
    Stage.PROTECTING: {Cue.WAIT_IS_OVER: Stage.BETWEEN_ROUNDS},
    Stage.BETWEEN_ROUNDS: {Cue.WAIT_IS_OVER: Stage.ISOLATING, Cue.NO_ROUND_LEFT: Stage.FINISHED},
    Stage.ISOLATING: {Cue.WAIT_IS_OVER: Stage.AWAITING_LATE_RULES},
    Stage.AWAITING_LATE_RULES: {Cue.WAIT_IS_OVER: Stage.CHECKING},
    Stage.CHECKING: {Cue.WAIT_IS_OVER: Stage.MEASURING},
    Stage.MEASURING: {Cue.WAIT_IS_OVER: Stage.RECHECKING},
    Stage.RECHECKING: {Cue.WAIT_IS_OVER: Stage.CLEARED},
    Stage.CLEARED: {Cue.ROUND_SENT: Stage.BARRIERS},
    Stage.BARRIERS: {Cue.WAIT_IS_OVER: Stage.TAKING_EFFECT},
    Stage.TAKING_EFFECT: {Cue.WAIT_IS_OVER: Stage.SETTLING},
    Stage.SETTLING: {Cue.WAIT_IS_OVER: Stage.EMPTYING},
    Stage.EMPTYING: {Cue.WAIT_IS_OVER: Stage.IN_TRANSIT},
    Stage.IN_TRANSIT: {Cue.WAIT_IS_OVER: Stage.PAUSED},
    Stage.PAUSED: {Cue.WAIT_IS_OVER: Stage.BETWEEN_ROUNDS},
    Stage.FINISHED: {},
}
FROM_ANY_STAGE: Mapping[Cue, Stage] = {
    Cue.CONFIRM_AGAIN: Stage.BARRIERS,
    Cue.RECONSIDER: Stage.POLICING,
}


GATES = Stage.POLICING, Stage.PROTECTING
"""The stages in which a job waits until another part of the engine lets it pass."""


class Wait:
    """What a job waits for in one stage. This one is over at once."""

    def __init__(self, run: "Run", now: float) -> None:
        self.run, self.observed, self.schedule = run, run.observed, run.schedule
        self.switches: Set[str] = frozenset()
        self.arcs: Set[Arc] = frozenset()
        """With `switches`, what it is still waiting for."""
        self.since = now
        self.has_news = True
        """The runner sets this whenever the network has changed."""
        self.begin(now)

    def begin(self, now: float) -> None:
        """Ask the network for whatever is needed."""

    def look_again_at(self, now: float) -> float | None:
        """None once the wait is over. An event may end it before the time that is returned."""
        return None

    def _ends(self, arc: Arc) -> Arc:
        return self.schedule.network.link[arc].ends
