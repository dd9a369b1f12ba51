"""The controller's jobs, as their records over REST show them."""

from dataclasses import dataclass, field
from datetime import datetime

from tests.support.world import EPOCH

ENDED = "done", "rolled_back", "failed", "superseded"


def clock_of(timestamp):
    return datetime.fromisoformat(timestamp).timestamp() - EPOCH


@dataclass
class Job:
    record: dict
    before: dict | None = None
    """Where the packets of its flows went when it began."""
    inherited: set = field(default_factory=set)
    """The flows that it took over from a job that had not finished with them."""
    times_told: int = 0
    """How often it was told to go on."""
    when_ended: list = field(default_factory=list)

    id = property(lambda self: self.record["id"])
    kind = property(lambda self: self.record["kind"])
    state = property(lambda self: self.record["state"])
    reason = property(lambda self: self.record["reason"] or "")
    paths = property(lambda self: {n: tuple(p) for n, p in (self.record["paths"] or {}).items()})

    def __str__(self):
        return f"the {self.kind} {self.id}"


class Jobs:
    """`began` and `ended` are given each job as that happens."""

    def __init__(self, world, rest, began, ended):
        self._world, self._rest, self._began, self._ended = world, rest, began, ended
        self.all, self.live = {}, {}
        self.latest = {}
        """For each flow, the last job that began to change it."""

    def hear(self, news):
        """The engine's news only says when a record is worth reading."""
        known = self.all
        self.read(n for n, job in news.items() if n not in known or known[n].state != job.state)

    def read(self, names):
        records = [self._rest.get(f"/v1/reroutes/{name}") for name in list(names)]
        for record in sorted(filter(None, records), key=lambda own: own["started"] or ""):
            self.note(record)

    def note(self, record):
        if record["id"] not in self.all:
            self.all[record["id"]] = self.live[record["id"]] = Job(record)
        job = self.all[record["id"]]
        if job.id not in self.live:
            return job
        job.record = record
        self._world.seen[job.state] += 1
        if job.before is None and job.state not in ("queued", "failed"):
            job.before = {name: self._world.plane.paths.get(name) for name in job.paths}
            earlier = {name: self.latest[name] for name in job.paths if name in self.latest}
            job.inherited = {name for name, own in earlier.items() if own.state != "done"}
            self._began(job)
            self.latest.update(dict.fromkeys(job.paths, job))
        if job.state in ENDED:
            del self.live[job.id]
            self._world.seen[f"{job.kind} {job.state}"] += 1
            self._ended(job)
            for then in job.when_ended:
                then(job)
        return job

    def follow(self, call, then):
        """Call `then` with the job that this request became, once it has ended. Or with None."""
        answer = call.answer if isinstance(call.answer, dict) else {}
        if not ("id" in answer and "state" in answer):
            return then(None)
        if answer["id"] not in self.all:
            self.read([answer["id"]])
        job = self.all[answer["id"]]
        return then(job) if job.state in ENDED else job.when_ended.append(then)
