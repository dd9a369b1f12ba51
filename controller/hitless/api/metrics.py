"""Prometheus metrics."""

from collections import Counter as Tally
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hitless.api import views
from hitless.api.backend import Backend
from hitless.model.network import Arc
from hitless.rollout.intent.jobs import ENDED, Job, RoundTiming
from hitless.rollout.observer import Observer
from hitless.rollout.report import status

_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10)
_FLOWS_AT_ONCE = 250
_BITS = "bits_per_second"
_STAGES = "checking", "barriers", "effect", "emptying"


class Metrics(Observer):
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, label: str) -> Counter:
            return Counter(f"hitless_{name}", text, [label], registry=registry)

        def histogram(name: str, text: str, *labels: str) -> Histogram:
            return Histogram(
                f"hitless_{name}_seconds", text, labels, buckets=_SECONDS, registry=registry
            )

        self._reroutes = counter("reroutes", "Reroutes that have ended.", "outcome")
        self._errors = counter("openflow_errors", "OpenFlow errors received.", "switch")
        self._repairs = counter("repairs", "Rules found missing, altered or stray.", "switch")
        self._planning = histogram("planning_duration", "Time to plan a reroute.")
        self._rounds = histogram("round_duration", "From sending a round to its last reply.")
        self._barriers = histogram(
            "barrier_latency", "From a write to its barrier reply.", "switch"
        )
        self._stages = histogram("round_stage_duration", "Where a round's time went.", "stage")
        self._unflushed = Counter(
            "hitless_unflushed_links",
            "Old links left with no proof of being empty.",
            registry=registry,
        )
        self._barrier_of: dict[str, Histogram] = {}
        for outcome in ENDED:
            self._reroutes.labels(outcome)
        for stage in _STAGES:
            self._stages.labels(stage)

    def job_changed(self, job: Job) -> None:
        super().job_changed(job)
        if job.request.is_reroute and job.state in ENDED:
            self._reroutes.labels(job.state).inc()

    def round_ended(self, job: Job, timing: RoundTiming) -> None:
        super().round_ended(job, timing)
        if job.request.is_reroute:
            self._rounds.observe(timing.seconds)
            self._unflushed.inc(len(timing.unflushed))
            seconds = timing.checking, timing.seconds, timing.effect, timing.emptying
            for stage, spent in zip(_STAGES, seconds, strict=True):
                self._stages.labels(stage).observe(spent)

    def planned(self, seconds: float) -> None:
        self._planning.observe(seconds)

    def barrier_answered(self, switch: str, seconds: float) -> None:
        if switch not in self._barrier_of:
            self._barrier_of[switch] = self._barriers.labels(switch)
        self._barrier_of[switch].observe(seconds)

    def error_received(self, switch: str, error: str) -> None:
        super().error_received(switch, error)
        self._errors.labels(switch).inc()

    def repairing(self, switch: str, rules: int) -> None:
        super().repairing(switch, rules)
        self._repairs.labels(switch).inc(rules)

    def render(self, controller: Backend) -> bytes:
        for switch in controller.scenario.network.switches:
            self._errors.labels(switch)
            self._repairs.labels(switch)
        gauges = [*_standing(controller), *(_gauges(controller) if controller.has_engine else ())]
        pieces = []
        for family in (*self._registry.collect(), *gauges):
            for piece in _in_pieces(family):
                pieces.append(piece)
                controller.give_way()
        return b"".join(pieces)


class _Family(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


def _in_pieces(family: Metric) -> Iterator[bytes]:
    """Its text. A gauge may have a line for each flow, so it comes a few lines at a time."""
    if family.type != "gauge":
        yield generate_latest(_Family(family))
        return
    samples, family.samples = family.samples, []
    yield (heading := generate_latest(_Family(family)))
    for start in range(0, len(samples), _FLOWS_AT_ONCE):
        family.samples = samples[start : start + _FLOWS_AT_ONCE]
        yield generate_latest(_Family(family)).removeprefix(heading)


def _standing(controller: Backend) -> Iterator[GaugeMetricFamily]:
    standing, engine = controller.standing, controller.engine if controller.leads else None
    fault = engine.records.journal_fault if engine else standing.fault
    is_ready = engine is not None and status.unready(engine, controller.now()) is None
    for name, text, value in (
        ("ready", "1 if /readyz is 200.", is_ready),
        ("state_writable", "0 while the state cannot be written.", not fault),
        ("leader", "1 on the leader.", controller.leads),
        ("term", "The number of the latest term.", standing.term),
        ("other_controllers", "Those that share the state.", len(standing.others)),
        ("files_differing", "Those whose file is not this one's.", len(standing.differing)),
    ):
        yield GaugeMetricFamily(f"hitless_{name}", text, value)


def _filled(
    gauge: GaugeMetricFamily,
    by_flow: Iterable[tuple[status.FlowStatus, float | None]],
    controller: Backend,
) -> GaugeMetricFamily:
    """With a line for each flow that has a value."""
    for number, (found, value) in enumerate(by_flow, 1):
        if value is not None:
            gauge.add_metric([found.flow.name], value)
        if number % _FLOWS_AT_ONCE == 0:
            controller.give_way()
    return gauge


def _gauges(controller: Backend) -> Iterator[GaugeMetricFamily]:
    engine = controller.engine
    observed, network = engine.observed, engine.ledger.network
    connected = list(filter(observed.is_connected, network.switches))
    for name, text, value in (
        ("switches_connected", "Switches connected.", len(connected)),
        (
            "switches_timed",
            "Those that cannot be probed.",
            sum(bool(observed.why_timed(s)) for s in connected),
        ),
        (
            "reroutes_stalled",
            "Reroutes now stalled.",
            sum(job.state == "stalled" for job in engine.records.live.values()),
        ),
        ("requests_queued", "Requests that have not started.", len(engine.queue.jobs)),
    ):
        yield GaugeMetricFamily(f"hitless_{name}", text, value)
    statuses = list(views.flow_statuses(controller))
    for name, text, by_flow in (
        (f"demand_{_BITS}", "A flow's stated demand.", ((s, s.flow.demand) for s in statuses)),
        (f"measured_{_BITS}", "What a flow sends.", ((s, s.measured) for s in statuses)),
        (f"delivered_{_BITS}", "What arrives of it.", ((s, s.delivered) for s in statuses)),
        ("loss_ratio", "The share that it loses.", ((s, s.loss) for s in statuses)),
    ):
        gauge = GaugeMetricFamily(f"hitless_flow_{name}", text, labels=["flow"])
        yield _filled(gauge, by_flow, controller)
    by_name = {found.flow.name: found for found in statuses}
    statuses = [
        status.circuit(found, by_name.get(leg.reverse_name, found)) if leg else found
        for found in statuses
        if not ((leg := found.flow.leg) and leg.back)
    ]
    gauge = GaugeMetricFamily(
        "hitless_service_up", "1 while a flow or circuit is delivered.", labels=["name"]
    )
    yield _filled(gauge, ((found, bool(found.carried_on)) for found in statuses), controller)
    protections = [found.protection for found in statuses if found.protection]
    exposed = sum(bool(protection.exposed) for protection in protections)
    losing = sum(bool(found.loss) for found in statuses)
    unpoliced = sum(found.policed is False for found in statuses)
    bypassed = sum(found.is_bypassed for found in statuses)
    sharing = sum(bool(found.shares) for found in statuses)
    for name, text, value in (
        ("sharing", "Flows that are not apart from those that they should be.", sharing),
        ("protected", "Flows that would ride out any link's failure.", len(protections) - exposed),
        ("exposed", "Flows that ask for that, and would not.", exposed),
        ("bypassed", "Flows that are going round a failed link.", bypassed),
        ("losing", "Flows that lose packets.", losing),
        ("unpoliced", "Flows that ask for a meter, and have none that works.", unpoliced),
    ):
        yield GaugeMetricFamily(f"hitless_flows_{name}", text, value)
    flows = Tally(found.state for found in statuses)
    links = Tally(status.link_state(engine, link) for link in network.links)
    for name, states, tally in (
        ("flows", get_args(status.FlowState), flows),
        ("links", get_args(status.LinkState), links),
    ):
        gauge = GaugeMetricFamily(f"hitless_{name}", f"The {name} in each state.", labels=["state"])
        for state in states:
            gauge.add_metric([state], tally[state])
        yield gauge
    mtus = {arc: mtu.plain for arc, mtu in observed.mtus.of.items()}
    losses = {arc: loss.share for arc, loss in observed.lossy.of.items()}
    by_arc: dict[tuple[str, str], Mapping[Arc, float]] = {
        (f"reserved_{_BITS}", "Load reserved on a link, one way."): engine.ledger.load,
        (f"capacity_{_BITS}", "A link's capacity, one way."): network.capacity,
        ("mtu_bytes", "The largest packet that a link passes, one way."): mtus,
        ("loss_ratio", "The share that a link is known to lose, one way."): losses,
    }
    for (name, text), values in by_arc.items():
        labels = "from", "to", "link"  # Only a link with a name has the last.
        gauge = GaugeMetricFamily(f"hitless_link_{name}", text, labels=labels)
        for arc in filter(values.__contains__, network.link):
            names = arc[0], network.head(arc), network.link[arc].name
            gauge.add_metric(list(filter(None, names)), values[arc])
        yield gauge
