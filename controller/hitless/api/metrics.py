"""Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from hitless.rollout.jobs import ENDED, Job, RoundTiming
from hitless.rollout.observer import Observer
from hitless.rollout.state import State

_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10)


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
        self._barrier_of: dict[str, Histogram] = {}
        for outcome in ENDED:
            self._reroutes.labels(outcome)

    def job_changed(self, job: Job) -> None:
        super().job_changed(job)
        if job.request.is_reroute and job.state in ENDED:
            self._reroutes.labels(job.state).inc()

    def round_ended(self, job: Job, timing: RoundTiming) -> None:
        super().round_ended(job, timing)
        if job.request.is_reroute:
            self._rounds.observe(timing.seconds)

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

    def render(self, state: State) -> bytes:
        return generate_latest(self._registry) + generate_latest(_Gauges(state))


class _Gauges(Collector):
    def __init__(self, state: State) -> None:
        self._state = state

    def collect(self) -> Iterator[GaugeMetricFamily]:
        state = self._state
        connected = sum(table.connected for table in state.tables.of.values())
        stalled = sum(e.job.state == "stalled" for e in state.executions.values())
        yield GaugeMetricFamily("hitless_switches_connected", "Switches connected.", connected)
        yield GaugeMetricFamily("hitless_reroutes_stalled", "Reroutes now stalled.", stalled)
        for name, text, rates in (
            ("reserved", "Load reserved on a link, one way.", state.ledger.load),
            ("capacity", "A link's capacity, one way.", state.network.capacity),
        ):
            gauge = GaugeMetricFamily(
                f"hitless_link_{name}_bits_per_second", text, labels=["from", "to"]
            )
            for arc, rate in rates.items():
                gauge.add_metric(arc, rate)
            yield gauge
