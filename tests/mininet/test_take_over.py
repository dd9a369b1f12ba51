from contextlib import ExitStack

import pytest

import hitless
from hitless.lab.emulation import Emulation
from scripts import postgres
from scripts.benchmarks.standby import RealPair
from tests.support.real import assert_no_loss, assert_rules
from tests.support.rig import FIVE, OLD

pytestmark = pytest.mark.mininet


@pytest.fixture(autouse=True)
def postgres_is_installed(needs):
    needs(postgres.programs(), "PostgreSQL is not installed. Run: apt-get install postgresql")


def test_no_packet_and_no_request_is_lost_when_the_leader_freezes_or_is_killed():
    lab = Emulation(hitless.load_scenario(FIVE))
    with ExitStack() as stack:
        pair = RealPair(lab, stack)
        with lab.traffic() as losses:
            for fault in ("SIGSTOP", "kill -9"):
                pair.suffer(fault)
        assert_no_loss(losses)
        assert_rules(lab, OLD)
