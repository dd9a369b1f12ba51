"""What the failure of a link or switch would do, to the flows as they are carried now."""

from collections.abc import Iterable
from itertools import pairwise

from hitless.model.apart import partners_among
from hitless.model.flow import Flow, load_of
from hitless.model.network import Arc, Path
from hitless.model.problem import Traffic
from hitless.planning.protection.failures import Failures
from hitless.rollout.engine import Engine
from hitless.rollout.intent.services import Service
from hitless.rollout.report.status import FlowStatus
from hitless.rollout.state.constraints import Cause


def forecast(engine: Engine, statuses: Iterable[FlowStatus], now: float) -> Failures:
    """What is returned reads nothing of the engine, so it may be asked on any thread."""
    network, bypasses = engine.ledger.network, dict[Arc, dict[str, Path]]()
    flows: dict[str, Flow] = {}
    for status in (own for own in statuses if own.state != "pending"):
        flow = flows[status.flow.name] = status.flow.on(status.carried_on or status.flow.path)
        for arc, path in status.protection.bypasses.items() if status.protection else ():
            # A packet that is inside one bypass cannot take another.
            if list(pairwise(flow.path)).count(arc) == 1:
                bypasses.setdefault(arc, {})[flow.name] = path
    whole = {n: f for n, f in flows.items() if flows.keys() >= set(Service.of(f).directions)}
    closed = engine.constraints(now).closed(Cause.DRAIN, Cause.FAULT, Cause.LIFELESS)
    traffic = Traffic(whole, network.capacity, load_of(whole.values()), closed, network)
    return Failures(traffic._replace(partners=partners_among(whole)), bypasses)
