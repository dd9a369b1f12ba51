"""Benchmarks of offline planning."""

import json
import multiprocessing
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import islice, pairwise, product
from pathlib import Path
from random import Random

import hitless
from hitless.formats.scenario import scenario_text
from hitless.model.problem import Options
from hitless.model.schedule import Status
from hitless.planning.budget import Budget
from hitless.planning.methods import plan_directly
from hitless.planning.paper.blocks import split
from hitless.planning.paths.drains import plan_drain
from hitless.planning.verifier import check
from scripts import paper_study
from scripts.benchmarks import straight
from scripts.benchmarks.timing import compare, duration, median_time, say, timed
from scripts.benchmarks.workloads import FIVE, backbone, chain, peak_megabytes, topology

_BASELINE_SECONDS = 60


def two_flows() -> None:
    ours, verifying, whole, theirs = [], [], [], []
    for name in paper_study.networks()[::4]:
        cases = (hitless.load_scenario(c["scenario"]) for c in paper_study.paper_cases(name, 200))
        pairs = ((scenario, scenario.traffic.problem(scenario.reroute)) for scenario in cases)
        acyclic = (pair for pair in pairs if not any(split(move)[1] for move in pair[1].moves))
        for scenario, problem in islice(acyclic, 3):
            budget = Budget(600, time.monotonic)
            ours.append(median_time(25, plan_directly, problem, "two-flow", budget))
            plan = plan_directly(problem, "two-flow", budget)
            whole.append(median_time(25, hitless.plan, scenario))
            verifying.append(median_time(25, check, problem, plan.rounds) if plan.rounds else 0)
            seconds, other = timed(plan_directly, problem, "mip", budget)
            assert len(other.rounds) == len(plan.rounds)
            theirs.append(seconds)
    mip = statistics.median(theirs)
    compare(f"median of {len(ours)} cases", statistics.median(ours), "the paper's MIP", mip)
    say(f"the verifier: {duration(statistics.median(verifying))}")
    compare("hitless.plan, with the verifier", statistics.median(whole), "the paper's MIP", mip)
    compare("mean", statistics.mean(ours), "the paper's MIP", statistics.mean(theirs))


def long_tangles() -> None:
    """The outside set of Foerster, Ludwig, Marcinkowski and Schmid, and a random order."""
    if folder := os.environ.get("HITLESS_TEST_SETS"):
        lines = Path(folder, "cases/long-tangles.jsonl").read_text().splitlines()
        for case in map(json.loads, lines):
            seconds, plan = timed(hitless.plan, hitless.load_scenario(case["scenario"]))
            assert len(plan.rounds) == case.get("rounds", len(plan.rounds))
            theirs = duration(case["seconds"]) if "seconds" in case else "no answer"
            ours = f"{len(plan.rounds)} rounds, {plan.status}, in {duration(seconds)}"
            say(f"{case['name']}: {ours}; Gurobi, as published: {theirs}")
    old = [f"n{number}" for number in range(20_000)]
    new = [old[0], *Random(0).sample(old[1:-1], len(old) - 2), old[-1]]
    ends = {tuple(sorted(arc)) for path in (old, new) for arc in pairwise(path)}
    links = [{"ends": pair, "capacity": 1} for pair in sorted(ends)]
    data = {"links": links, "flows": {"f": {"demand": 1, "path": old}}, "reroute": {"f": new}}
    for limit in (10, 0):
        seconds, plan = timed(hitless.plan, hitless.load_scenario(data), limit)
        ours = f"{len(plan.rounds)} rounds, {plan.status}, in {duration(seconds)}"
        say(f"20,000 switches in a random order, with a limit of {limit} s: {ours}")


def experiment() -> None:
    """`generate` piped into `compare`, with its three usual methods."""
    hitless_ = f"{shlex.quote(sys.executable)} -m hitless"
    found = []
    for count in (1000, 10_000):
        cases = f"{hitless_} generate topozoo/Abilene --flows 10 --count {count}"
        began, command = time.monotonic(), f"{cases} | {hitless_} compare - --csv {os.devnull}"
        shell = subprocess.Popen(command, shell=True, stdout=subprocess.DEVNULL)
        found.append((os.wait4(shell.pid, 0)[2].ru_maxrss / 1024, time.monotonic() - began))
    compare("10,000 cases", found[1][1], "1,000", found[0][1])
    say(f"the largest process: {found[1][0]:.0f} MB, and {found[0][0]:.0f} MB for 1,000")


def waypoints() -> None:
    """The single-flow cases of the outside set from Kaki, each planned once."""
    if not (folder := os.environ.get("HITLESS_TEST_SETS")):
        say("skipped: HITLESS_TEST_SETS does not name a folder of outside test sets")
        return
    lines = Path(folder, "cases/kaki-waypoints.jsonl").read_text().splitlines()
    cases = list(map(json.loads, lines))
    scenarios = (hitless.load_scenario(case["scenario"]) for case in cases)
    times, plans = zip(*(timed(hitless.plan, scenario) for scenario in scenarios), strict=True)
    assert [len(plan.rounds) for plan in plans] == [case["rounds"] for case in cases]
    _summarise("cases", [plan.status for plan in plans], list(times))
    theirs = [case["kaki_seconds"] for case in cases]
    median, longest = duration(statistics.median(theirs)), duration(max(theirs))
    say(f"Kaki, on its authors' machine: median {median}, longest {longest}")


def long_paths() -> None:
    """The reference looks up each link's capacity once: linear, but for the processor's caches."""

    def look_up(scenario: hitless.Scenario) -> int:
        capacity = scenario.network.capacity
        return sum(capacity[arc] for path in scenario.reroute.values() for arc in pairwise(path))

    for name, chained in (("one dependency chain", True), ("no dependencies", False)):
        before: list[float] = []
        for hops in (1000, 10_000, 100_000):
            data = chain(hops)
            for link in () if chained else data["links"]:
                link["capacity"] = 2
            scenario = hitless.load_scenario(data)
            del data
            times = [
                median_time(max(5, 100_000 // hops), work, scenario)
                for work in (hitless.plan, look_up)
            ]
            if before:
                compare(f"{name}, {hops:,} hops", times[0], "a tenth", before[0])
                say(f"  the reference takes {times[1] / before[1]:.1f} times as long")
            before = times


def many_flows() -> None:
    """Uses the backbone test set if HITLESS_TEST_SETS names its folder, else seeded cases."""
    if folder := os.environ.get("HITLESS_TEST_SETS"):
        lines = Path(folder, "cases/backbone.jsonl").read_text().splitlines()
        cases = {case["name"]: case["scenario"] for case in map(json.loads, lines)}
    else:
        graph = topology("sndlib/germany50")
        cases = {f"germany50-{n}": backbone(graph, n, 0.1, seed=1) for n in (250, 500, 1000)}
    totals = [0.0, 0.0]
    for name, data in cases.items():
        scenario = hitless.load_scenario(data)
        if len(scenario.flows) >= 250 and (plan := hitless.plan(scenario)).has_schedule:
            ours = median_time(3, hitless.plan, scenario)
            theirs, rounds = timed(straight.fewest_rounds, scenario, _BASELINE_SECONDS)
            assert rounds is None or plan.lower_bound <= rounds <= len(plan.rounds)
            baseline = "straight CP-SAT" + " (unfinished)" * (rounds is None)
            compare(f"{name}, {len(plan.rounds)} rounds, {plan.status}", ours, baseline, theirs)
            totals = [totals[0] + ours, totals[1] + theirs]
    compare("all together", totals[0], "straight CP-SAT", totals[1])


def _plan_alone(seed: int) -> tuple[float, str]:
    scenario = hitless.load_scenario(backbone(topology("sndlib/germany50"), 10_000, 0.05, seed))
    seconds, plan = timed(hitless.plan, scenario)
    outcome = f"{len(plan.rounds)} rounds, {plan.status}, lower bound {plan.lower_bound}"
    return seconds, f"{outcome}, {duration(seconds)}, {peak_megabytes(os.getpid())} MB"


def ten_thousand() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        times = []
        for seed, (seconds, words) in enumerate(pool.imap(_plan_alone, range(1, 7)), 1):
            say(f"seed {seed}: {words}")
            times.append(seconds)
    scenario = hitless.load_scenario(backbone(topology("sndlib/germany50"), 10_000, 0.05, 1))
    theirs, rounds = timed(straight.fewest_rounds, scenario, 2 * _BASELINE_SECONDS)
    compare("seed 1", times[0], "straight CP-SAT" + " (unfinished)" * (rounds is None), theirs)


def tight() -> None:
    """How often the default time limit is enough, with only 5% of capacity to spare."""
    times, outcomes = [], []
    for name in ("sndlib/germany50", "sndlib/cost266", "topozoo/Geant2012"):
        for flows, seed in product((250, 500, 1000, 2000), range(11, 16)):
            scenario = hitless.load_scenario(backbone(topology(name), flows, 0.05, seed))
            seconds, plan = timed(hitless.plan, scenario)
            times.append(seconds)
            outcomes.append(plan.status)
            if plan.status in ("feasible", "unknown"):
                found = f"{plan.status}, {len(plan.rounds)} rounds, bound {plan.lower_bound}"
                say(f"{name}, {flows} flows, seed {seed}: {found}")
    _summarise("cases", outcomes, times)


def real_demands() -> None:
    """The reroutes of the outside set with real traffic matrices, and the time limit at scale."""
    if not (folder := os.environ.get("HITLESS_TEST_SETS")):
        say("skipped: HITLESS_TEST_SETS does not name a folder of outside test sets")
        return
    lines = Path(folder, "cases/real-demands.jsonl").read_text().splitlines()
    times, outcomes, missed = [], [], []
    for case in (case for case in map(json.loads, lines) if "drain" not in case):
        scenario, began = hitless.load_scenario(case["scenario"]), time.process_time()
        seconds, plan = timed(hitless.plan, scenario)
        times.append(seconds)
        outcomes.append(plan.status)
        if "rounds" in case:
            met = plan.status == ("infeasible" if case["rounds"] is None else "optimal")
            met = met and len(plan.rounds) == (case["rounds"] or 0)
        else:
            met = "at_most" not in case or 0 < len(plan.rounds) <= case["at_most"]
        if not met:
            missed.append(case["name"])
        if "proof" in case or "rounds" not in case:
            found = f"{plan.status}, {len(plan.rounds)} rounds, bound {plan.lower_bound}"
            used = duration(time.process_time() - began)
            say(f"{case['name']}: {found}, {duration(seconds)} ({used} of processor time)")
    _summarise("reroutes", outcomes, times)
    say(f"known answers missed: {', '.join(missed) or 'none'}")
    for spare, limit in product((0, 0.01), (2, 5)):
        scenario = hitless.load_scenario(backbone(topology("sndlib/germany50"), 10_000, spare, 1))
        seconds, plan = timed(hitless.plan, scenario, limit)
        say(f"10,000 flows, {spare:.0%} spare, limit {limit} s: {plan.status}, {duration(seconds)}")


def _summarise(what: str, outcomes: list[Status], times: list[float]) -> None:
    counts = ", ".join(f"{outcomes.count(status)} {status}" for status in sorted(set(outcomes)))
    median, longest = duration(statistics.median(times)), duration(max(times))
    say(f"{len(times)} {what} ({counts}): median {median}, longest {longest}")


def drain() -> None:
    """Every link of germany50 in turn, with 1,000 flows and twice the capacity that they need."""
    scenario = hitless.load_scenario(backbone(topology("sndlib/germany50"), 1000, 1.0, seed=1))
    times, outcomes = [], []
    for link in scenario.network.links:
        budget = Budget(10, time.monotonic)
        seconds, proposal = timed(
            plan_drain, scenario.traffic, set(link.arcs), set(), Options(), budget
        )
        times.append(seconds)
        outcomes.append(proposal.plan.status)
    _summarise("drains", outcomes, times)


def loading() -> None:
    times, graph = [], topology("sndlib/germany50")
    with tempfile.TemporaryDirectory() as folder:
        for flows in (1000, 10_000):
            file = Path(folder, "net.yaml")
            file.write_text(scenario_text(backbone(graph, flows, 0.05, seed=1)))
            times.append(median_time(3, hitless.load_scenario, file))
    compare("10,000 flows from YAML", times[1], "1,000", times[0])


def start_up() -> None:
    def process(*arguments: object) -> float:
        return median_time(
            15, subprocess.run, [sys.executable, *arguments], capture_output=True, check=True
        )

    compare(
        "hitless plan", process("-m", "hitless", "plan", FIVE), "an empty Python", process("-c", "")
    )
