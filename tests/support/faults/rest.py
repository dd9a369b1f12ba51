"""The REST API on the virtual clock. Each request waits in a greenlet, so many can be open."""

import logging
import time
from dataclasses import dataclass
from functools import cache, partial

from greenlet import getcurrent, greenlet

from hitless.api.app import create_app
from hitless.api.metrics import Metrics
from hitless.planning.budget import Budget
from tests.support.virtual import VirtualController

log = logging.getLogger("faults")

LOST = 0
"""The status of a request whose controller was killed."""


@dataclass(eq=False)
class Call:
    method: str
    url: str
    sent_at: float
    is_dry_run: bool = False
    status: int | None = None
    answer: object = None
    text: str = ""

    def __str__(self):
        return f"{self.method} {self.url}"


class _Backend(VirtualController):
    """It waits as the real driver does: a request sleeps, and the world goes on."""

    def __init__(self):
        logging.Handler.__init__(self)
        self.use(None)

    def use(self, world):
        self.world, self.asking, self.waiting = world, {}, {}

    def _suspend(self):
        getcurrent().parent.switch()

    def sleep(self, seconds):
        self.world.after(seconds, partial(_resume, getcurrent()))
        self._suspend()

    def ask(self, order):
        self.asking[getcurrent()] = order
        self.world.say(order)
        self._suspend()
        answer = self.world.take_answer(order)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def wait(self, job, until, seconds):
        deadline = self.now() + seconds
        while True:
            if self.world.writing is None:
                job = self.world.job(job.id)
                if until(job) or self.now() >= deadline:
                    return job
            self.waiting[getcurrent()] = job.id, min(deadline, self.now() + 1)
            self._suspend()

    def plan(self, task):
        self.sleep(self.world.rng.random() * self.world.planning_time)
        return task.work(Budget(60, time.monotonic))

    def wake(self, news):
        for request, order in list(self.asking.items()):
            if self.world.has_answer(order):
                del self.asking[request]
                request.switch()
        for request, (job, deadline) in list(self.waiting.items()):
            if job in news or self.now() >= deadline:
                del self.waiting[request]
                request.switch()


def _resume(request):
    if not request.dead:
        request.switch()


@cache
def _server():
    """Building the application takes longer than a run, so all runs share one."""
    backend = _Backend()
    return backend, create_app(backend, Metrics(), None).test_client(use_cookies=False)


class Rest:
    """`inspect` is given every call, once it has been answered."""

    def __init__(self, world, inspect):
        self._world, self._inspect = world, inspect
        self._backend, self._client = _server()
        self._backend.use(world)
        self.sent, self.last = 0, None
        self.open = {}
        """The calls that have no answer yet, each with its greenlet and who wants the answer."""

    def get(self, url):
        """For the routes that answer at once. None unless the status is 200."""
        call = self.last = Call("GET", url, self._world.now)
        self._exchange(call)
        return call.answer if call.status == 200 else None

    def services(self):
        """The flows and circuits, by name."""
        return {own["name"]: own for own in self.get("/v1/flows") + self.get("/v1/circuits")}

    def links(self):
        return dict(zip(self._world.network.links, self.get("/v1/links"), strict=True))

    def send(self, method, url, body=None, then=None, key=None):
        """Returns as soon as the request waits. `then` is given the call when that has ended."""
        call = Call(method, url, self._world.now, bool(body and body.get("dry_run")))
        self.sent += 1

        def request():
            log.info("%s %s", call, body or "")
            self._exchange(call, json=body, headers={"Idempotency-Key": key} if key else {})
            log.info("%s: %d %.300s", call, call.status, call.answer or "")

        self.open[call] = greenlet(request), then
        self.open[call][0].switch()
        return call

    def _exchange(self, call, **parts):
        response = self._client.open(call.url, method=call.method, **parts)
        call.status, call.answer = response.status_code, response.get_json(silent=True)
        call.text = response.text
        self._inspect(call)

    @property
    def is_saving(self):
        """Whether a request waits for the journal."""
        return bool(self._backend.asking)

    def go_on(self, news):
        """Wake the requests that wait for these jobs, and hand over the answers that have come."""
        self._backend.wake(news)
        for call in [call for call in self.open if call.status is not None]:
            if then := self.open.pop(call)[1]:
                then(call)

    def hang_up(self):
        for call, (request, _) in self.open.items():
            if call.status is None:
                request.throw()
                call.status = LOST
        self._backend.use(self._world)
