"""The work that the controller gives itself: installing the file's flows, and healing."""

from collections.abc import Callable
from math import inf

from hitless.planning.routing import crosses
from hitless.rollout.blockers import in_the_way
from hitless.rollout.jobs import Job, Request
from hitless.rollout.runner import RETRY
from hitless.rollout.state import State
from hitless.rollout.tasks import elements

_HEAL = Request("heal")


def installable(state: State, now: float) -> Request | None:
    """The pending flows whose switches are all here, as one request."""
    ledger = state.ledger
    due = (
        n for n, not_before in ledger.pending.items() if not_before <= now and n not in state.holder
    )
    paths = {name: ledger.flows[name].path for name in due if state.can_install(name)}
    return Request("install", paths) if paths else None


class Healer:
    """Asks for a heal when flows are on something dead and matters have changed since last time.

    A heal that went wrong is also tried again unchanged, after a pause.
    """

    def __init__(self) -> None:
        self._seen: object = None
        self._retry_at = inf

    def job_ended(self, job: Job, state: State, now: float) -> None:
        if job.request.kind == "heal" and job.state != "done":
            self.retry_later(state, now)
        elif job.request.kind != "heal" or (job.changes and job.stranded):
            self._seen = None  # Flows have moved, which may have made room.

    def retry_later(self, state: State, now: float) -> None:
        self._retry_at = now + max(state.settings.hold_down, RETRY)

    def ask(self, state: State, now: float, submit: Callable[[Request], object]) -> None:
        if not state.settings.heal:
            return
        arcs, switches = elements(_HEAL, state, now)
        situation = arcs and (arcs, state.closed(now), list(state.executions))
        if arcs and (situation != self._seen or now >= self._retry_at):
            live = (f for n, f in state.ledger.flows.items() if n not in state.ledger.pending)
            stalled = in_the_way(_HEAL, state, now)
            if stalled or any(crosses(flow.path, arcs, switches) for flow in live):
                submit(_HEAL)
            self._retry_at = inf
        self._seen = situation
