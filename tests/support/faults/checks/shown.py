"""What the checks are shown: the controller's answers, and how the network stood earlier."""

from functools import cached_property

from tests.support.faults.orders import service_of

_LASTING = (
    "demand",
    "path",
    "home",
    "ends",
    "tags",
    "match",
    "protect",
    "police",
    "mtu",
    "apart_from",
)


class Shown:
    """What the controller says at one moment. Each route is read when it is first needed."""

    def __init__(self, run):
        self._run, self._rest = run, run.rest

    services = cached_property(lambda self: self._rest.services())
    links = cached_property(lambda self: self._rest.links())
    switches = cached_property(lambda self: self._rest.get("/v1/switches"))
    drains = cached_property(lambda self: self._rest.get("/v1/drains"))
    windows = cached_property(lambda self: self._rest.get("/v1/windows"))
    failures = cached_property(lambda self: self._rest.get("/v1/failures"))

    @cached_property
    def exclusions(self):
        """The drains, and the windows that have begun."""
        windows = self.windows if self._run.windows.are_in_use else []
        begun = [own for own in windows if own["state"] in ("draining", "ready", "returning")]
        return [Elements(self._run.network, own) for own in self.drains + begun]

    def ordered(self):
        """Each flow or circuit that a customer sends, its directions, and what is said of it."""
        for name, said in self.services.items():
            if directions := self._run.orders.directions(name):
                yield name, directions, said

    def lasting(self):
        """All that a restart must keep."""
        services = {n: [own.get(key) for key in _LASTING] for n, own in self.services.items()}
        return services, self.drains, sorted(self.windows, key=lambda own: own["id"])


class Elements:
    """The links and switches of a drain or a window."""

    def __init__(self, network, body):
        self._network, self.text = network, str([*body["links"], *body["switches"]])
        names = (own if isinstance(own, str) else tuple(own) for own in body["links"])
        links = (link for own in names for link in network.links_called(own))
        self.arcs = {arc for link in links for arc in link.arcs}
        self.switches, self.transit = set(body["switches"]), body["transit"]

    def meets(self, path, ends=None):
        staying = (ends or (path[0], path[-1])) if self.transit else ()
        passed = self.switches.intersection(path).difference(staying)
        return bool(passed) or not self.arcs.isdisjoint(self._network.arcs_on(path))

    def carried(self, world):
        """The flows and circuits whose packets arrive by way of these elements."""
        plane = world.plane
        delivered = filter(world.is_delivered, plane.watched)
        names = (name for name in delivered if self.meets(plane.carried_on(name)))
        return sorted({service_of(plane.watched[name]) for name in names})


class Snapshot:
    """How things stand when a request is made."""

    def __init__(self, run):
        plane = run.plane
        self._run, self.at, self.was_idle = run, run.world.now, run.is_idle
        self.jobs, self.calls = set(run.jobs.all), run.rest.sent
        self.paths = {name: plane.paths[name] for name in plane.arriving}
        self.demands = {name: flow.demand for name, flow in plane.watched.items()}
        self.capacity, self.told_down = plane.network.capacity, run.world.told_down()

    def is_alone(self, job):
        """Whether this request's job has been the only work since then."""
        run = self._run
        others = run.jobs.all.keys() - self.jobs - {job and job.id}
        is_only_call = run.rest.sent == self.calls + 1
        return self.was_idle and is_only_call and not others and run.world.started_at < self.at
