"""These tests run in the guest of scripts/kernel-tests, where Python is ten times slower."""

from functools import partial

import pytest

from tests.mininet.conftest import start as start_on_any_datapath  # noqa: F401


@pytest.fixture
def start(start_on_any_datapath):  # noqa: F811
    return partial(start_on_any_datapath, datapath="kernel")
