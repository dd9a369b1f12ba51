"""Following one flow or circuit through its switches, for the REST routes."""

from hitless.api.backend import Backend
from hitless.api.views import Json
from hitless.model.errors import Refused, quote
from hitless.model.units import megabits
from hitless.rollout.counters.watch import Watch
from hitless.rollout.events import Trace
from hitless.rollout.report import status, trace
from hitless.rollout.rules.entries import body_text

_LOOK_AGAIN = 0.1


def of_service(controller: Backend, names: tuple[str, ...]) -> Json:
    """It takes a few seconds, as rates and losses need several readings."""
    watches = _watch_until_known(controller, names)
    engine = controller.engine
    parts = status.flows(engine, names, controller.now())
    found = status.circuit(*parts) if len(parts) > 1 else parts[0]
    reason = found.reason
    if (path := engine.ledger.flows[names[0]].path) != watches[0].flow.path:
        reason = f"it lost packets on the path below, and has since moved to {' → '.join(path)}"
    there, *back = (_hops(trace.hops(engine, watch)) for watch in watches)
    said = {"name": names[0], "state": found.state, "reason": reason}
    return said | {"hops": there, "back": back[0] if back else None}


def _watch_until_known(controller: Backend, names: tuple[str, ...]) -> list[Watch]:
    """It begins again if the flow moves, unless it has found a loss, which may be why it moved."""
    deadline = controller.now() + trace.LONGEST_LOOK
    watches: list[Watch] = []
    while True:
        engine, now = controller.engine, controller.now()
        if any(name in engine.ledger.pending or name not in engine.ledger.flows for name in names):
            raise Refused(f"{quote(names[0])} is not on the switches. Its 'reason' says why")
        if any(trace.has_left_a_loss(engine, watch) for watch in watches):
            return watches
        controller.tell(Trace(names))
        watches = [engine.counters.loss.watches[name] for name in names]
        if now >= deadline or all(trace.has_seen_enough(watch, now) for watch in watches):
            return watches
        controller.sleep(_LOOK_AGAIN)


def _hops(hops: list[trace.Hop]) -> list[Json]:
    first_losing = next((hop for hop in hops if hop.loss), None)
    return [_hop(hop) | {"first_to_lose": hop is first_losing} for hop in hops]


def _hop(hop: trace.Hop) -> Json:
    return {
        "switch": hop.switch,
        "rule": None if hop.body is None else f"{hop.rule} actions={body_text(hop.body)}",
        "in_port": hop.in_port,
        "out_port": hop.out_port,
        "packets": hop.packets,
        "rate": None if hop.rate is None else megabits(hop.rate),
        "policed": hop.policed,
        "link": hop.link and (hop.link.name or hop.link.ends),
        "drops": hop.lost,
        "loss": hop.loss and round(hop.loss, 4),
        "delay": hop.delay and round(hop.delay, 6),
        "fault": hop.fault,
    }
