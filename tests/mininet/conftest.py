import json

import pytest

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.emulation import Emulation


@pytest.fixture
def start(tmp_path):
    """Start an emulation and its controller. Both end with the test's namespaces."""

    def start(file, *options, connect=True, burst=1, lags=None, datapath="user"):
        if isinstance(file, dict):
            (tmp_path / "net.json").write_text(json.dumps(file))
            file = tmp_path / "net.json"
        lab = Emulation(hitless.load_scenario(file), burst, datapath)
        controller = ControllerProcess(file, tmp_path / "state.db", *options)
        controller.start()
        if connect:
            lab.connect(f"tcp:{controller.openflow}", lags)
            controller.client.wait_until_ready()
        return lab, controller, controller.client

    return start
