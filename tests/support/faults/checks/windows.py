"""Following the maintenance windows, and what must hold in each of their states."""

from tests.support.faults.checks import homes
from tests.support.faults.checks.shown import Elements, Shown
from tests.support.faults.jobs import clock_of

OVER = "ended", "cancelled"
_CLOSED = "draining", "ready"


class Windows:
    def __init__(self, run):
        self._run, self.are_in_use = run, False
        self.said = {}
        self._closed_since = {}
        """When each window that is draining or ready was first seen so."""
        self._emptied_by = {}
        """For each window, the ids of its drains."""

    def live(self):
        return [name for name, said in self.said.items() if said["state"] not in OVER]

    def look(self):
        """A window changes its state only with a write to the journal."""
        run = self._run
        if not self.are_in_use or (self.said and not self.live() and not run.rest.open):
            return
        for said in run.rest.get("/v1/windows"):
            name, state = said["id"], said["state"]
            old, self.said[name] = self.said.get(name, {}).get("state"), said
            run.seen[f"window {state}"] += state != old
            self._emptied_by.setdefault(name, set()).add(said["drain"])
            if state in _CLOSED:
                self._closed_since.setdefault(name, run.world.now)
            else:
                self._closed_since.pop(name, None)
            if state == "ready":
                run.check(a_ready_window_carries_nothing, said)
            if state in OVER and old not in OVER:
                run.check(a_window_returns_its_flows, self._emptied_by[name])

    def job_began(self, job):
        for name, since in self._closed_since.items():
            if since < clock_of(job.record["created"]) and job.state == "running":
                self._run.check(no_flow_enters_a_window, job, self.said[name])


def a_ready_window_carries_nothing(run, window):
    elements = Elements(run.network, window)
    carried = elements.carried(run.world)
    assert not carried, f"the window on {elements.text} is ready, and carries {carried}"


def no_flow_enters_a_window(run, job, window):
    elements = Elements(run.network, window)
    for name, path in job.paths.items() if job.kind != "install" else ():
        was_there = job.before[name] and elements.meets(job.before[name])
        if path and not was_there and name not in job.inherited:
            assert not elements.meets(path), f"{job} takes {name} onto {elements.text}"


def a_window_returns_its_flows(run, drains):
    """Those that it took from their homes, and that nothing has moved since."""
    shown = Shown(run)
    for name, home in homes.away(shown.services).items():
        job = run.jobs.latest.get(name)
        if job and job.id in drains and job.before[name] == home and run.is_idle:
            assert not homes.could_go_home(run, shown, name), f"the window is over without {name}"
