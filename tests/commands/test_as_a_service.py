"""`hitless serve` under the documented systemd unit, and the mistakes that are made around it."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from hitless.store.state_file import open_journal
from scripts.postgres import PASSWORD
from tests.support import manual
from tests.support.rig import FIVE, run


def log_until_started(command, environment=None):
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        log = ""
        for line in process.stderr:
            log += line
            if "state in" in line:
                process.terminate()
    return log


def test_the_unit_takes_the_state_from_its_environment_file(tmp_path, database_server):
    shutil.copy(FIVE, tmp_path / "network.yaml")
    url = database_server.new_database()
    settings = f"HITLESS_STATE={url}\nHITLESS_OPENFLOW=0\nHITLESS_REST=0\n"
    log = log_until_started(*manual.service(tmp_path, settings))
    assert "state in postgresql://" in log and "--state" not in log
    assert not (tmp_path / "state.db").exists()


def test_the_unit_is_started_again_for_as_long_as_the_database_is_away():
    unit = manual.unit()
    assert unit["Unit"].get("StartLimitIntervalSec") == "0"
    assert unit["Service"]["Restart"] == "always"
    assert unit["Service"].getint("RestartSec", 0) >= 1


@pytest.mark.parametrize(
    ("variable", "named"),
    [
        (f"postgresql://u:{PASSWORD}@127.0.0.1/db", "postgresql://u@127.0.0.1/db"),
        (f"postgresql://u:a@{PASSWORD}@127.0.0.1/db", "something else"),
        (f"u:{PASSWORD}@127.0.0.1/db", "something else"),
        ("{folder}/../{name}/state.db", None),
    ],
    ids=["a URL", "a malformed URL", "no scheme", "the same file"],
)
def test_serve_warns_when_the_flag_overrides_another_state(tmp_path, variable, named):
    state, variable = tmp_path / "state.db", variable.format(folder=tmp_path, name=tmp_path.name)
    # An unknown framework stops it early, before the slow imports.
    log = run("serve", FIVE, "--state", state, HITLESS_STATE=variable, HITLESS_FRAMEWORK="x").stderr
    if named:
        assert f"--state names {state}, and HITLESS_STATE names {named}. --state wins" in log
    else:
        assert "HITLESS_STATE" not in log and "HITLESS_FRAMEWORK" in log
    assert PASSWORD not in log


def test_a_state_that_root_has_restored_is_refused_with_its_owner_and_a_cure_that_works(needs):
    needs(os.geteuid() == 0 and shutil.which("setpriv"), "Changing users needs root and setpriv")
    # This user has no name, like a dynamic one. It may read everything, as Python may be root's.
    become = ["setpriv", "--reuid=61234", "--regid=61234", "--clear-groups"]
    become += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, 61234, 61234)
        state = Path(folder, "state.db")
        with open_journal(state):
            pass
        serve = [sys.executable, "-m", "hitless", "serve", FIVE, "--openflow=0", "--rest=0"]
        command = [*become, *serve, f"--state={state}"]
        refusal = log_until_started(command)
        assert "root owns state.db and state.db.lock, and this runs as 61234" in refusal
        subprocess.run(refusal.partition("As root, run: ")[2], shell=True, check=True)
        assert f"state in {state}" in log_until_started(command)
