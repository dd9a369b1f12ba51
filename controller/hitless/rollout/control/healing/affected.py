"""Which flows need another path, and why."""

from hitless.model.flow import Flow
from hitless.model.network import Path
from hitless.rollout.execute.runner import Runner
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.state.constraints import Cause, Constraints
from hitless.rollout.state.ledger import Ledger


class Affected:
    """It remembers its answers, so it holds for one step only."""

    def __init__(
        self, ledger: Ledger, observed: ObservedNetwork, runner: Runner, now: float
    ) -> None:
        self._ledger, self._observed, self._runner = ledger, observed, runner
        self._constraints = Constraints(ledger, observed, now)
        self._footprints = runner.placements.footprints(now)

    def suspects(self) -> set[str]:
        """The flows that are near something wrong."""
        observed, arcs = self._observed, self._constraints.closed(Cause.FAULT, Cause.LOSSY)
        switches = self._constraints.given_up | observed.captures.switches
        return self._footprints.near(arcs, switches | observed.refusals.switches)

    def why(self, name: str) -> str | None:
        """Why the flow needs another path, if it does."""
        if (placement := self._footprints.placement(name)) is None:
            return None
        flow = placement.flow
        if why := self.why_broken(flow, flow.path) or self._constraints.loss_on(flow.path):
            return why
        if not placement.installed:
            return self._why_not_installable(flow)
        for switch in self._footprints.deliveries.lost_at(flow):
            return f"switch {switch} has lost its rule"
        if not placement.unconfirmed:
            return None
        # A switch has not confirmed its update, so the flow may be on either branch.
        observed, blocked = self._observed, self._observed.links.blocked
        stuck = observed.unreachable.keys() | observed.refusals.of(flow).keys()
        if any(a in stuck and a in flow.path for a, _ in placement.unconfirmed):
            return next((blocked[arc] for arc in placement.unconfirmed if arc in blocked), None)
        return None

    def _why_not_installable(self, flow: Flow) -> str | None:
        if self._runner.placements.holder.get(flow.name) in self._runner.stalled:
            return "the request that would install it is stalled"
        if why := self._ledger.exclusions.met_by(flow.path):
            return why
        for switch in sorted(self._constraints.refusing(flow) & set(flow.path)):
            return f"switch {switch} refuses its rule"
        return None

    def why_broken(self, flow: Flow, path: Path) -> str | None:
        """Why the flow cannot rely on this path. One that is only lossy still carries it."""
        if (why := self._constraints.fault_on(flow, path)) or not self._observed.unreachable:
            return why
        given_up = self._constraints.given_up
        gone = (self._observed.unreachable[s].why for s in path[1:-1] if s in given_up)
        return next(gone, None)
