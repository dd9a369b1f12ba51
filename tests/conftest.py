import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from hitless.lab import private
from scripts import postgres
from tests.support.rig import FIVE, Rig

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

PATIENT = {
    "test_simulation.py",
    "test_on_a_virtual_clock.py",
    "test_requests_together.py",
    "formats",
    "planning",
}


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
    """A Mininet test runs alone, unless it says that a busy machine cannot change its result."""
    for item in items:
        if "virtual" in item.fixturenames:
            item.add_marker("virtual")
        if "virtual" in item.fixturenames or PATIENT & {item.path.name, item.path.parent.name}:
            item.add_marker("patient")
        marker = item.get_closest_marker("mininet")
        if marker and marker.kwargs.get("alone", True):
            item.add_marker("alone")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run each Mininet test again, in namespaces of its own."""
    if not pyfuncitem.get_closest_marker("mininet") or private.inside():
        return None
    if why := private.obstacle():
        unavailable(why)
    test = f"{pyfuncitem.config.rootpath}/{pyfuncitem.nodeid}"
    options = ["-qs", "--tb=short", "--disable-plugin-autoload"]  # Plugins take seconds to load.
    assert private.run_privately([sys.executable, "-m", "pytest", *options, test]) == 0
    return True
