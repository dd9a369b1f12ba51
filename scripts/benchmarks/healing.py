"""How long many flows stay dark after a failure."""

import json
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import Any

import hitless
from hitless.cli.client import Client
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.careless import edits
from hitless.lab.emulation import Emulation
from hitless.lab.simulation import SimulatedNetwork
from hitless.model.network import Arc
from hitless.model.scenario import Scenario
from scripts.benchmarks import bare
from scripts.benchmarks.controller import running
from scripts.benchmarks.timing import compare, duration, say, timed
from scripts.benchmarks.workloads import backbone, topology

_FIRST, _SECOND, CUT = list("sabt"), list("scdt"), ("a", "b")
_SENDERS = 10
_REPEATS = 5


def two_ways(flows: int, circuits: bool = False) -> dict[str, Any]:
    """All on the first path. Ten of them send, spread over the order in which they are healed."""
    links = [{"ends": ends, "capacity": 100} for way in (_FIRST, _SECOND) for ends in pairwise(way)]
    senders = range(flows - 1, -1, -max(1, flows // _SENDERS))
    services: dict[str, Any] = {}
    for number in range(flows):
        service = services[f"f{number:04}"] = {"demand": 0.01, "path": _FIRST}
        if circuits:
            service["ends"] = [{"switch": s, "port": 9, "vlan": number + 1} for s in "st"]
        service["sends"] = number in senders
    return {"links": links, "circuits" if circuits else "flows": services}


def with_demands(data: dict[str, Any], of_senders: float, of_others: float) -> dict[str, Any]:
    kind = "circuits" if "circuits" in data else "flows"
    services = {}
    for name, service in data[kind].items():
        services[name] = {key: value for key, value in service.items() if key != "sends"}
        services[name]["demand"] = of_senders if service["sends"] else of_others
    return data | {kind: services}


def many_flows() -> None:
    lab = Emulation(hitless.load_scenario(with_demands(two_ways(1), 0.25, 0)))
    for flows in (1, 200, 2000):
        _cut_under(lab, two_ways(flows), f"{flows:,} flows")


def many_circuits() -> None:
    data = two_ways(1000, circuits=True)
    _cut_under(
        Emulation(hitless.load_scenario(with_demands(data, 0.25, 0))), data, "1,000 circuits"
    )


def _cut_under(lab: Emulation, data: dict[str, Any], what: str) -> None:
    """The controller is told equal demands, so that it does not heal the senders first."""
    (file := lab.folder / "net.json").write_text(json.dumps(with_demands(data, 0.01, 0.01)))
    lab.scenario = scenario = hitless.load_scenario(with_demands(data, 0.25, 0))
    first, second = _paths(scenario, _FIRST), _paths(scenario, _SECOND)
    state, healed, asked = lab.folder / f"{what}.db", [], []
    with ControllerProcess(file, state, "--heal", "--hold-down=0") as controller:
        lab.connect(f"tcp:{controller.openflow}")
        api = controller.client
        api.wait_until_ready()
        for _ in range(_REPEATS):
            seconds, record = timed(api.reroute, second)
            asked.append(seconds)
            assert record["state"] == api.reroute(first)["state"] == "done"
            healed.append(outage(lab, partial(_come_to_rest, api)))
            wait_for(lambda: {link["state"] for link in api.get("/v1/links")} == {"up"})
            assert api.reroute(first)["state"] == "done"
    straight = []
    there, back = edits(scenario, first, second), edits(scenario, second, first)
    for _ in range(_REPEATS):
        adding = [edit for edit in there.values() if edit[2] and edit[0] not in "st"]
        turning = [edit for edit in there.values() if edit[0] in "st"]
        straight.append(outage(lab, lambda: [*map(lab.push, (adding, turning))]))  # noqa: B023
        lab.push(back.values())
    say(
        f"{what}: the last is delivered after {duration(statistics.median(healed))} "
        f"(longest {duration(max(healed))}); the same move asked for takes "
        f"{duration(statistics.median(asked))}; FlowMods written straight to the bridges: "
        f"{duration(statistics.median(straight))}"
    )


def _paths(scenario: Scenario, path: list[str]) -> dict[str, tuple[str, ...]]:
    is_back = {name: flow.ends[0] != path[0] for name, flow in scenario.flows.items()}
    return {name: tuple(path[::-1] if back else path) for name, back in is_back.items()}


def outage(lab: Emulation, mend: Callable[[], object]) -> float:
    with lab.traffic() as losses:
        lab.set_link(CUT, False)
        mend()
        time.sleep(0.3)
    lab.set_link(CUT, True)
    time.sleep(0.2)
    return max(loss.outage for loss in losses.values())


def _come_to_rest(api: Client) -> None:
    time.sleep(1)  # Asking would slow the heal down.
    wait_for(lambda: not api.get("/v1/reroutes?ended=false&plans=false"))


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def backbone_failures() -> None:
    """The busiest link of germany50 fails, and then the busiest switch. Capacity is ample."""
    data = backbone(topology("sndlib/germany50"), 10_000, spare=0, seed=1)
    data["links"] = [link | {"capacity": "1T"} for link in data["links"]]
    with running(data, "--heal") as (controller, network, scenario, _):
        first = {name: flow.path for name, flow in scenario.flows.items()}
        ((link, _),) = Counter(arc for p in first.values() for arc in pairwise(p)).most_common(1)
        transit = Counter(s for p in first.values() for s in p[1:-1] if s not in link)
        ((switch, _),) = transit.most_common(1)
        places, times = [dict.fromkeys(first, tuple[str, ...]()), first], []
        for arcs in ([link], list(scenario.network.arc_from[switch].values())):
            times.append(_heal_time(controller, network, arcs))
            places.append({f["name"]: tuple(f["path"]) for f in controller.client.get("/v1/flows")})
    moves = [edits(scenario, old, new) for old, new in pairwise(places)]
    _, *floors = bare.write(scenario, [bare.flow_mods(scenario, own.values()) for own in moves])
    for what, seconds, own, least in zip(("link", "switch"), times, moves[1:], floors, strict=True):
        compare(f"a {what}", seconds, f"only writing its {len(own):,} FlowMods", least)


def _heal_time(
    controller: ControllerProcess, network: SimulatedNetwork, arcs: Iterable[Arc]
) -> float:
    """From the failure until the last heal has ended."""
    began, logged = time.time(), len(controller.log)

    def cut() -> None:
        for arc in arcs:
            network.set_link(arc, False)

    network.do(cut)
    wait_for(lambda: _is_quiet(controller.log[logged:]))
    return _time_of(_heals(controller.log[logged:], "done")[-1]) - began


def _heals(log: list[dict[str, Any]], state: str) -> list[dict[str, Any]]:
    return [r for r in log if r.get("state") == state and r["message"].startswith("heal")]


def _is_quiet(log: list[dict[str, Any]]) -> bool:
    return bool(_heals(log, "done")) and time.time() > _time_of(log[-1]) + 2


def _time_of(record: Mapping[str, Any]) -> float:
    return datetime.fromisoformat(record["time"]).timestamp()


def waiting_flows() -> None:
    """1,000 flows are dark, until a drain is lifted or until another flow makes room."""
    data = with_demands(two_ways(1000), 0.01, 0.01)
    with running(data, "--heal", "--hold-down=0") as (controller, network, scenario, _):
        api = controller.client
        blockers = {
            "a drain is lifted": ("POST", "/v1/drains?wait=true", {"switches": ["c"]}),
            "room appears": ("PUT", "/v1/flows/big", {"demand": 100, "path": ["c", "d"]}),
        }
        for what, request in blockers.items():
            answer = api.call(*request)
            network.do(partial(network.set_link, CUT, False))
            time.sleep(3)
            began, logged = time.time(), len(controller.log)
            api.call("DELETE", f"/v1/drains/{answer['id']}" if "id" in answer else request[1])
            answered = time.time()
            wait_for(lambda: _is_quiet(controller.log[logged:]))  # noqa: B023
            log = controller.log[logged:]
            first, last = _time_of(_heals(log, "running")[0]), _time_of(_heals(log, "done")[-1])
            say(
                f"{what}: the first heal starts after {duration(first - began)} and the last ends "
                f"after {duration(last - began)}; the request takes {duration(answered - began)}"
            )
            network.do(partial(network.set_link, CUT, True))
            wait_for(lambda: {link["state"] for link in api.get("/v1/links")} == {"up"})
            assert api.reroute(_paths(scenario, _FIRST))["state"] == "done"
