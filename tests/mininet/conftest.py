import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.emulation import Emulation


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(file, *options, connect=True, burst=1, lags=None):
            if isinstance(file, dict):
                (tmp_path / "net.json").write_text(json.dumps(file))
                file = tmp_path / "net.json"
            controller = ControllerProcess(file, tmp_path / "state.db", *options)
            with ThreadPoolExecutor(1) as meanwhile:
                started = meanwhile.submit(stack.enter_context, controller)
                lab = Emulation(hitless.load_scenario(file), burst)
                started.result()
            if connect:
                lab.connect(f"tcp:{controller.openflow}", lags)
                controller.client.wait_until_ready()
            return lab, controller, controller.client

        yield start
