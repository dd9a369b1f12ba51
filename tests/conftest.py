import gc
import os
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from inspect import signature
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from hitless.cli import controller_process
from hitless.lab import private
from scripts import postgres
from tests.support import namespaces, warm
from tests.support.rig import FIVE, Rig

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
controller_process.Popen = warm.popen

PATIENT = {
    "test_simulation.py",
    "test_on_a_virtual_clock.py",
    "test_requests_together.py",
    "formats",
    "planning",
}
collect_ignore = [] if os.environ.get("HITLESS_GUEST") else ["kernel"]
"""Those tests take over their machine, so only scripts/kernel-tests runs them, in its guest."""
SLOW_TO_IMPORT = ("hitless.library", "setuptools")
"""Loaded once for all Mininet tests. Mininet takes `distutils` from setuptools."""


def unavailable(reason):
    """Skip, except in CI, where nothing may go untested."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def needs():
    return lambda present, reason: present or unavailable(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test sets."""
    if not os.environ.get("HITLESS_TEST_SETS"):
        pytest.skip("HITLESS_TEST_SETS does not name a folder of outside test sets")
    return Path(os.environ["HITLESS_TEST_SETS"])


@pytest.fixture(scope="session")
def database_server():
    if not postgres.programs():
        unavailable("PostgreSQL is not installed. Run: apt-get install postgresql")
    with postgres.Server() as server:
        yield server


@pytest.fixture
def rig(tmp_path):
    """Start the real controller, with simulated switches, on a file or a mapping."""
    with ExitStack() as stack:
        yield lambda scenario=FIVE, *options, **more: stack.enter_context(
            Rig(scenario, tmp_path, *options, **more)
        )


@pytest.fixture
def virtual(tmp_path, monkeypatch):
    """As `rig`, with the engine, its journal and REST in this process, on a virtual clock."""
    from tests.support.virtual import VirtualRig

    with ExitStack() as stack:
        yield lambda scenario=FIVE, *options, **more: stack.enter_context(
            VirtualRig(scenario, tmp_path, monkeypatch, *options, **more)
        )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "virtual" in item.fixturenames:
            item.add_marker("virtual")
        if "virtual" in item.fixturenames or PATIENT & {item.path.name, item.path.parent.name}:
            item.add_marker("patient")
    # The fault runs are the longest tests. Left until last, they would keep a processor idle.
    items.sort(key=lambda item: item.path.name != "test_simulation.py")


def pytest_collection_finish():
    """Spare the tests a scan of every loaded module, which the collector would repeat often."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run each Mininet test in a fork, in namespaces of its own.

    Its fixtures are set up and torn down outside, so they must start nothing until they are called.
    """
    if not pyfuncitem.get_closest_marker("mininet"):
        return None
    if why := private.obstacle():
        unavailable(why)
    warm.start_origins()
    for module in SLOW_TO_IMPORT:
        import_module(module)
    arguments = {name: pyfuncitem.funcargs[name] for name in signature(pyfuncitem.obj).parameters}
    if failure := namespaces.call_privately(partial(pyfuncitem.obj, **arguments)):
        pytest.fail(failure, pytrace=False)
    return True
