"""What the engine tells the outside about its work: a log line, and a hook for metrics."""

import logging

from hitless.model.circuit import services_of
from hitless.model.errors import listing
from hitless.model.network import arc_text
from hitless.model.units import count
from hitless.rollout.intent.jobs import Job, RoundTiming

log = logging.getLogger("hitless")

_NAMED = 5


class Observer:
    def job_changed(self, job: Job) -> None:
        """The job has entered the state that it shows."""
        is_amiss = job.state not in ("queued", "running", "paused", "done")
        details = [job.reason] if job.reason else []
        if job.plan and job.state == "running":
            flows, rounds = len(services_of(job.changes)), len(job.plan.rounds)
            details.append(f"{count(flows, 'flow')}, {count(rounds, 'round')}")
        names = listing(services_of(job.changes or job.request.names), _NAMED)
        text = ": ".join((f"{job.request.kind} {job.id} {job.state}", *details))
        text += f" ({names})" if names else ""
        level = logging.WARNING if is_amiss else logging.INFO
        log.log(level, "%s", text, extra={"reroute": job.id, "state": job.state})

    def round_ended(self, job: Job, timing: RoundTiming) -> None:
        log.log(
            logging.INFO if job.request.is_reroute else logging.DEBUG,
            "%s %s %s %d took %.1f ms for barriers, %.1f to take effect and %.1f to empty; "
            "slowest switch: %s",
            *(job.request.kind, job.id, "undo of round" if timing.undo else "round", timing.round),
            *(timing.seconds * 1000, timing.effect * 1000, timing.emptying * 1000),
            timing.slowest_switch or "none",
            extra={"reroute": job.id, "round": timing.round},
        )
        if timing.unflushed:
            links = listing(map(arc_text, timing.unflushed))
            log.warning(
                "%s %s went on with no proof that %s is empty", job.request.kind, job.id, links
            )

    def journal_failed(self, why: str) -> None:
        log.error("no flow can be moved or healed: %s", why)

    def journal_recovered(self) -> None:
        log.warning("the state can be written again")

    def planned(self, seconds: float) -> None:
        """A reroute's planning has ended, with or without a schedule."""

    def barrier_answered(self, switch: str, seconds: float) -> None:
        """A switch confirmed a write, this long after it was sent."""

    def error_received(self, switch: str, error: str) -> None:
        log.warning("switch %s reports %s", switch, error)

    def repairing(self, switch: str, rules: int) -> None:
        log.warning("switch %s differs in %s; repairing", switch, count(rules, "rule"))
