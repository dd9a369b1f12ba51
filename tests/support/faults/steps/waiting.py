"""Steps that let time pass, and those that then check what the controller says."""

from functools import partial

from tests.support.faults.checks import apart, at_rest, forecast, homes, record, status
from tests.support.faults.checks.shown import Shown
from tests.support.faults.steps import breaking, requests
from tests.support.faults.world import TIMEOUT

_PATIENCE = status.PATIENCE | forecast.PATIENCE | homes.PATIENCE | apart.PATIENCE


def wait(run, seconds):
    run.wait(seconds)


def wait_until_ready(run):
    run.wait(0.35)
    run.check_soon({at_rest.the_controller_becomes_ready: 20}, partial(Shown, run))


def wait_until_idle(run, seconds=2):
    run.wait(seconds, lambda: run.is_idle)


def wait_for_a_write(run):
    """So that the next step happens between `ready` and `saved`."""
    run.wait(0.3, lambda: run.world.writing is not None)


def settle(run, seconds=1.5 * TIMEOUT):
    """Luck returns, and what is broken stays broken."""
    breaking.odds(run)
    run.wait(seconds)
    run.check_soon(_PATIENCE, partial(Shown, run))


def finish(run):
    """The last step of every run: all is mended, and nothing may be left over."""
    breaking.mend(run)
    deadline = run.world.now + 60
    while run.has_pauses and run.jobs.live and run.world.now < deadline:
        requests.go_on(run)
        run.wait(0.25)
    run.check_soon({at_rest.every_request_ends: 60}, partial(Shown, run))
    run.check_soon({at_rest.every_window_ends: 60}, partial(Shown, run))
    for _ in run.rest.get("/v1/drains"):
        requests.lift(run)
        wait_until_idle(run)
    checks = [*at_rest.CHECKS, *_PATIENCE, *record.CHECKS]
    run.check_together(checks, partial(Shown, run), 60)
    run.wait(2, lambda: run.world.writing is None)
    before = Shown(run).lasting()
    breaking.crash(run)
    run.check(at_rest.a_restart_forgets_nothing, before)
