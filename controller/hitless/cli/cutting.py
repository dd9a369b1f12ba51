"""`--cut`, for `emulate` and `demo`: the outage that a failed link causes, and what shortens it."""

import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote as url_quote

from hitless.cli.controller_process import ControllerProcess
from hitless.cli.output import note, print_json, print_table
from hitless.cli.remote import link_named
from hitless.formats.path import check_elements
from hitless.formats.text import reading
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.errors import ScenarioError, listing
from hitless.model.network import Link
from hitless.model.scenario import Scenario

if TYPE_CHECKING:
    from hitless.lab.emulation import Emulation

_WATCHED = 2.0
"""How long the link stays cut. A flow that is down for most of that has not come back."""
_LAST_PACKETS = 0.2

_Outages = dict[str, float | None]
"""For each flow on the link, in seconds. None if it did not come back."""


class _Trial(NamedTuple):
    key: str
    title: str
    protect: bool
    has_controller: bool


_TRIALS = (
    _Trial("healed", "No protection; the controller heals", False, True),
    _Trial("unprotected", "No protection, and no controller", False, False),
    _Trial("protected", "Protection, and no controller", True, False),
)


def link_called(text: str, scenario: Scenario) -> Link:
    network = scenario.network
    with reading("--cut"):
        given = link_named(text)
        try:
            (label, *_) = check_elements([given], (), network)
        except ScenarioError as error:
            raise ScenarioError(error.problem) from None
        link = network.link[network.key_of(label)]
        if not _crossing(scenario, link):
            raise ScenarioError(f"no flow crosses the link {link}. Cut one that carries a flow")
    return link


def _crossing(scenario: Scenario, link: Link) -> list[str]:
    flows = scenario.flows.values()
    return [flow.name for flow in flows if not set(link.arcs).isdisjoint(pairwise(flow.path))]


def in_mininet(file: Path, lab: "Emulation", link: Link, options: list[str], as_json: bool) -> None:
    for line in lab.notes:
        note(line)

    def measure(controller: ControllerProcess, prepare: Callable[[], None]) -> _Outages:
        lab.connect(f"tcp:{controller.openflow}")
        prepare()
        with lab.traffic() as losses:
            lab.set_link(link.key, False)
            time.sleep(_WATCHED)
        lab.set_link(link.key, True)
        found = {
            name: losses[name].outage for name in _crossing(lab.scenario, link) if name in losses
        }
        return {
            name: gap if gap < _WATCHED - _LAST_PACKETS else None for name, gap in found.items()
        }

    _report(link, _try_each(file, options, measure), as_json)


def in_simulation(file: Path, scenario: Scenario, link: Link, options: list[str]) -> None:
    def measure(controller: ControllerProcess, prepare: Callable[[], None]) -> _Outages:
        with SimulatedNetwork(scenario, controller.openflow, delay=0.02, lag=0.02) as network:
            prepare()
            return _watch(network, link, _crossing(scenario, link))

    _report(link, _try_each(file, options, measure), as_json=False)
    print("These are simulated switches. `hitless emulate --cut` counts packets on Open vSwitch.")


def _watch(network: SimulatedNetwork, link: Link, flows: list[str]) -> _Outages:
    plane, outages = network.plane, dict[str, float | None].fromkeys(flows)

    def cut() -> float:
        plane.dead.update(link.arcs)
        network.set_link(link.key, False)
        look(began := time.monotonic())
        return began

    def look(began: float) -> None:
        for name in flows:
            if outages[name] is None and plane.is_delivered(name):
                outages[name] = time.monotonic() - began

    began = network.do(cut)
    while None in outages.values() and time.monotonic() < began + _WATCHED:
        network.do(partial(look, began))
        time.sleep(0.002)
    return outages


def _try_each(
    file: Path,
    options: list[str],
    measure: Callable[[ControllerProcess, Callable[[], None]], _Outages],
) -> dict[_Trial, _Outages]:
    found = {}
    for trial in _TRIALS:
        note(f"{trial.title}…")
        with (
            tempfile.TemporaryDirectory(prefix="hitless-") as folder,
            ControllerProcess(file, Path(folder, "state.db"), "--heal", *options) as controller,
        ):
            found[trial] = measure(controller, partial(_prepare, controller, trial))
    return found


def _prepare(controller: ControllerProcess, trial: _Trial) -> None:
    """Whatever the file says, every flow is protected or none is."""
    api = controller.client
    api.wait_until_ready(300)
    for kind in ("flows", "circuits"):
        for service in api.get(f"/v1/{kind}"):
            if (service["protection"] is not None) != trial.protect:
                api.call(
                    "PUT", f"/v1/{kind}/{url_quote(service['name'])}", {"protect": trial.protect}
                )
    api.wait_until_ready(300)
    if not trial.has_controller:
        controller.stop(kill=True)


def _report(link: Link, found: Mapping[_Trial, _Outages], as_json: bool) -> None:
    if as_json:
        print_json({"link": link.ends, **{trial.key: outages for trial, outages in found.items()}})
        return
    rows = []
    for trial, outages in found.items():
        back = [seconds for seconds in outages.values() if seconds is not None]
        longest = f"{max(back) * 1000:.0f} ms" if back else ""
        rows.append((trial.title, longest, listing(n for n in outages if outages[n] is None)))
    print_table((f"The link {link} is cut", "Longest outage", "Not back"), rows)
