"""One fault run: its steps, its record of what was asked, and the failures that it finds."""

import itertools
import logging
import secrets
import sqlite3
import traceback
from contextlib import ExitStack, closing, contextmanager
from copy import deepcopy
from math import inf
from unittest.mock import patch

from hitless.formats.scenario import read_scenario
from hitless.rollout.observed import tokens
from hitless.store.sqlite import upgrade
from tests.support.faults import steps
from tests.support.faults.checks import answers, apart, outcomes
from tests.support.faults.checks.packets import Packets
from tests.support.faults.checks.record import Truth
from tests.support.faults.checks.windows import Windows
from tests.support.faults.jobs import Jobs
from tests.support.faults.orders import Orders
from tests.support.faults.rest import Rest
from tests.support.faults.world import FaultyWorld

log = logging.getLogger("faults")


class Over(Exception):
    """The failure that was looked for is found, or packets have come to harm."""


class Run(logging.Handler):
    def __init__(self, transcript, db, looked_for):
        super().__init__(logging.ERROR)
        self._looked_for = looked_for
        self.failures = {}
        """The first of each kind."""
        self.file = deepcopy(transcript.network)
        self.world = world = FaultyWorld(read_scenario(self.file), transcript, db, self)
        self.plane, self.network, self.seen = world.plane, world.network, world.seen
        self.rest = Rest(world, self._answered)
        self.orders = Orders(world, self.file)
        self.jobs = Jobs(world, self.rest, self._job_began, self._job_ended)
        self.packets, self.windows = Packets(self), Windows(self)
        self.truth, self.first_fault_at = Truth(self), inf
        self.change_table = self.packets.change_table
        self.drains = {}
        """The request of each drain that is done, until somebody asks to lift it."""
        self.lifted, self.has_pauses = set(), False
        self.keys = {}
        """The job that each idempotency key has been answered with."""

    # Steps

    def take(self, step):
        log.info("step %s", step)
        arguments = dict(step)
        self.seen[step["do"]] += 1
        is_a_fault = steps.BY_NAME[step["do"]].__module__.endswith("breaking")
        if is_a_fault and step["do"] not in ("crash", "fill_disk", "oversend", "mend"):
            self.first_fault_at = min(self.first_fault_at, self.world.now)
        steps.BY_NAME[arguments.pop("do")](self, **arguments)
        self.rest.go_on(())

    def wait(self, seconds, until=lambda: False):
        self.world.run(seconds, lambda: bool(self.plane.violations) or until())
        if self.plane.violations:
            self.packets.report()
        if self.plane.violations or self._looked_for in self.failures:
            raise Over

    @property
    def is_idle(self):
        return not (self.jobs.live or self.rest.open)

    def engine_replaced(self):
        """The old engine's last news is lost with it."""
        self.jobs.read(self.jobs.live)
        self.rest.go_on(self.jobs.all)

    # Checks

    def fail(self, kind, text):
        if kind not in self.failures:
            log.info("FAILED %s: %s", kind, text)
            self.failures[kind] = f"at {self.world.now:.3f} s, {text}"

    def check(self, check, *arguments):
        try:
            check(self, *arguments)
        except AssertionError as error:
            self.fail(check.__name__, error)

    def check_soon(self, patience, look):
        """Each check must hold within its number of seconds. `look` gives what they are shown."""
        start, waiting = self.world.now, dict(patience)
        while waiting:
            shown, waited = look(), self.world.now - start
            for check, seconds in list(waiting.items()):
                try:
                    check(self, shown)
                except AssertionError as error:
                    if waited < seconds and check.__name__ not in self.failures:
                        continue
                    self.fail(check.__name__, error)
                del waiting[check]
            if waiting:
                self.wait(max(0.4, waited / 3))

    def check_together(self, checks, look, seconds):
        """There must come a moment at which they all hold."""
        start = self.world.now
        checks = [check for check in checks if check.__name__ not in self.failures]
        while (waited := self.world.now - start) < seconds:
            shown = look()
            try:
                for check in checks:
                    check(self, shown)
            except AssertionError:
                self.wait(max(0.4, waited / 3))
            else:
                return
        shown = look()
        for check in checks:
            self.check(check, shown)

    # What the world and the controller tell

    def stepped(self, ready):
        if ready.news:
            self.jobs.hear(ready.news)
        if self.rest.open:
            self.rest.go_on(ready.news)
        self.packets.sent(ready.to_send)
        self.truth.look()

    def saved(self):
        self.windows.look()

    def _answered(self, call):
        self.check(answers.no_request_meets_an_internal_error, call)
        self.check(answers.messages_name_circuits_plainly, call)

    def _job_began(self, job):
        self.packets.job_began(job)
        self.windows.job_began(job)

    def _job_ended(self, job):
        for check in (*outcomes.OF_EVERY_JOB, apart.only_a_heal_brings_partners_together):
            self.check(check, job)

    def emit(self, record):
        if record.exc_info:
            self.fail("no_internal_error", _place_of(record.exc_info[1]))


def _place_of(error):
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r} in {frame.filename.rpartition('/')[2]}:{frame.lineno}"


@contextmanager
def _started(transcript, looked_for):
    """With ids and tokens that are the same each time, as they decide the order of some work."""
    ids, hitless_log = itertools.count(1), logging.getLogger("hitless")
    with ExitStack() as stack:
        stack.enter_context(patch.object(secrets, "token_hex", lambda _: f"{next(ids):012x}"))
        stack.enter_context(patch.object(tokens, "_tokens", itertools.count(1)))
        db = stack.enter_context(closing(sqlite3.connect(":memory:", isolation_level=None)))
        upgrade(db)
        run = Run(transcript, db, looked_for)
        hitless_log.addHandler(run)
        stack.callback(hitless_log.removeHandler, run)
        stack.callback(run.rest.hang_up)
        yield run


def play(transcript, choose=None, until=None, watch=None):
    """Take the transcript's steps, or those that `choose` yields, and then the final checks.

    `until` is a kind of failure at which to stop. `watch` is given the run before it begins.
    """
    with _started(transcript, until) as run:
        if watch:
            watch(run)
        try:
            for step in choose(run) if choose else transcript.steps:
                if choose:
                    transcript.steps.append(step)
                run.take(step)
            run.take({"do": "finish"})
        except Over:
            pass
        except Exception as error:
            log.exception("the run has stopped")
            run.fail("the_run_goes_on", _place_of(error))
        return run
