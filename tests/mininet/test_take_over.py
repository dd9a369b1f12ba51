from contextlib import ExitStack

import pytest

import hitless
from hitless.lab.emulation import Emulation
from hitless.store.transfer import read_state, write_state
from scripts import postgres
from scripts.benchmarks.standby import RealPair
from tests.support.real import assert_no_loss, assert_rules
from tests.support.rig import FIVE, NEW, OLD

pytestmark = pytest.mark.mininet


@pytest.fixture
def postgres_is_installed(needs):
    needs(postgres.programs(), "PostgreSQL is not installed. Run: apt-get install postgresql")


def test_no_packet_and_no_request_is_lost_when_the_leader_freezes_or_is_killed(
    postgres_is_installed,
):
    lab = Emulation(hitless.load_scenario(FIVE))
    with ExitStack() as stack:
        pair = RealPair(lab, stack)
        with lab.traffic() as losses:
            for fault in ("SIGSTOP", "kill -9"):
                pair.suffer(fault)
        assert_no_loss(losses)
        assert_rules(lab, OLD)


def test_no_packet_is_lost_when_a_backup_is_restored(start, tmp_path):
    lab, controller, api = start(FIVE, lags={"w": 0.05})
    backup = read_state(tmp_path / "state.db")[0]
    assert api.reroute(NEW)["state"] == "done"
    controller.stop()
    write_state(tmp_path / "state.db", backup, overwrite=True)
    with lab.traffic() as losses:
        controller.start()
        api.wait_until_ready()
    assert_no_loss(losses)
    assert_rules(lab, OLD)
