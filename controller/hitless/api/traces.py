"""Following one flow or circuit through its switches, for the REST routes."""

from hitless.api.backend import Backend
from hitless.api.views import Json
from hitless.model.errors import Refused, quote
from hitless.model.units import megabits
from hitless.rollout.events import Trace
from hitless.rollout.report import status, trace
from hitless.rollout.rules.entries import body_text

_LOOK_AGAIN = 0.1


def of_service(controller: Backend, names: tuple[str, ...]) -> Json:
    """It takes a few seconds, as rates and losses need several readings."""
    deadline = controller.now() + trace.LONGEST_LOOK
    while True:
        engine = controller.engine
        if any(name in engine.ledger.pending or name not in engine.ledger.flows for name in names):
            raise Refused(f"{quote(names[0])} is not on the switches. Its 'reason' says why")
        controller.tell(Trace(names))
        now = controller.now()
        if now >= deadline or all(trace.has_seen_enough(engine, name, now) for name in names):
            break
        controller.sleep(_LOOK_AGAIN)
    parts = status.flows(engine, names, now)
    found = status.circuit(*parts) if len(parts) > 1 else parts[0]
    there, *back = (_hops(trace.hops(engine, engine.counters.loss.watches[n])) for n in names)
    said = {"name": names[0], "state": found.state, "reason": found.reason}
    return said | {"hops": there, "back": back[0] if back else None}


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
