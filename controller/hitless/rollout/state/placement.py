"""Where a flow is, and the states that it goes through."""

from collections.abc import Mapping
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from hitless.model.flow import Flow
from hitless.model.network import Arc


class State(Enum):
    ABSENT = "is not in force"
    PENDING = "has its path set aside, and is not on the switches"
    INSTALLED = "is on one path"
    IN_DOUBT = "may be on either branch, as a switch has not confirmed an update"
    MOVING = "is held by a job"


_AT_REST = State.PENDING, State.INSTALLED, State.IN_DOUBT
TRANSITIONS: Mapping[State, tuple[State, ...]] = {
    # A new flow is pending. One from the journal is as it was left.
    State.ABSENT: _AT_REST,
    # Without a job, a flow is only withdrawn, or booked where the switches are found to carry it.
    State.PENDING: (State.MOVING, State.ABSENT, State.INSTALLED),
    State.INSTALLED: (State.MOVING,),
    State.IN_DOUBT: (State.MOVING, State.INSTALLED),
    State.MOVING: (*_AT_REST, State.ABSENT),
}


class Placement(NamedTuple):
    """Where one direction of a service stands between jobs."""

    flow: Flow
    """As the switches carry it: with its tag, its booked demand and its present path."""
    installed: bool = True
    unconfirmed: tuple[Arc, ...] = ()
    """Arcs that its packets may or may not be on, as an update was never confirmed."""

    @property
    def state(self) -> State:
        if not self.installed:
            return State.PENDING
        return State.IN_DOUBT if self.unconfirmed else State.INSTALLED

    @property
    def arcs(self) -> list[Arc]:
        arcs = list(pairwise(self.flow.path))
        return list(dict.fromkeys([*arcs, *self.unconfirmed])) if self.unconfirmed else arcs
