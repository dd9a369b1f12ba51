"""Repeat the evaluation of "Short Schedules for Fast Flow Rerouting" on the Topology Zoo."""

import argparse
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from random import Random

from hitless.model.problem import Problem
from hitless.planning.budget import Budget
from hitless.planning.methods import plan_directly
from hitless.planning.paper import two_flow
from hitless.planning.paper.blocks import Fork, split
from scripts import plots, zoo_cases
from scripts.benchmarks.timing import duration, median_time, timed

# The paper's table: the percentage of cases with 2 to 6 rounds.
PAPER = {
    "Aarnet": (46, 50, 4, 0, 0),
    "Abilene": (37, 57, 6, 0, 0),
    "Belnet2003": (13, 79, 8, 0.01, 0),
    "Garr201104": (21, 68, 10, 1, 0.0006),
    "Switch": (10, 77, 13, 0.03, 0),
}


@dataclass
class Tally:
    enumerated: bool
    counts: Counter[str] = field(default_factory=Counter)
    optimal: Counter[int] = field(default_factory=Counter)
    baseline: Counter[int] = field(default_factory=Counter)
    times: list[tuple[float, float]] = field(default_factory=list)

    def share(self, part: str, whole: str) -> float:
        return 100 * self.counts[part] / max(1, self.counts[whole])


def printed_rounds(blocks: list[Fork], waits: list[two_flow.Wait]) -> int:
    """Algorithm 2 as printed: if any free block needs preparing, all of them wait."""
    layers = list(zip(blocks, two_flow.earliest_rounds([1] * len(blocks), waits), strict=True))
    delay = max(block.earliest for block, layer in layers if layer == 1) - 1
    return max(layer + delay + block.cleanup for block, layer in layers)


def study(source: str, cases: int, seed: int) -> Tally | None:
    rng, name = Random(f"{seed} {Path(source).stem}"), Path(source).stem
    found = zoo_cases.Cases.of(zoo_cases.load(source), rng, most_ends=400 if name in PAPER else 200)
    if found is None:
        return None
    cases *= 10 if name in PAPER else 1
    tally = Tally(found.all_ends and sum(found.sizes) <= cases)
    timed_cases: list[Problem] = []
    for number, problem in enumerate(found.draw(cases, rng)):
        tally.counts.update(pairs=2, cyclic=sum(bool(split(move)[1]) for move in problem.moves))
        if (blocks := zoo_cases.blocks_of(problem)) is None:
            continue
        waits = two_flow.dependencies(problem, blocks)
        best = two_flow.shortest(blocks, waits)
        tally.counts.update(acyclic=1, stuck=best is None, feasible=best is not None)
        if best is not None:
            tally.optimal[len(best)] += 1
            tally.baseline[len(two_flow.baseline(blocks, waits))] += 1
            tally.counts["too long"] += printed_rounds(blocks, waits) > len(best)
        if not timed_cases or rng.random() * number < 1:
            timed_cases[:] = [problem]
    for problem in timed_cases:
        budget = Budget(600, time.monotonic)
        seconds, plan = timed(plan_directly, problem, "mip", budget)
        assert len(plan.rounds) == len(plan_directly(problem, "two-flow", budget).rounds)
        tally.times.append((median_time(9, plan_directly, problem, "two-flow", budget), seconds))
    return tally


def percentages(counts: list[Counter[int]]) -> dict[int, float]:
    """The distribution over networks, each counting alike."""
    used = [count for count in counts if count]
    rounds = sorted(set().union(*used))
    return {n: statistics.mean(100 * count[n] / count.total() for count in used) for n in rounds}


def report(tallies: dict[str, Tally], out: Path) -> None:
    every = list(tallies.values())
    cases = sum(tally.counts["pairs"] for tally in every) // 2
    print(
        f"{len(every)} networks, {sum(t.enumerated for t in every)} "
        f"enumerated whole, {cases:,} cases\n"
    )
    print("| Network | | 2 | 3 | 4 | 5 | 6 | No schedule | Cyclic pairs | Printed too long |")
    print("|---" * 10 + "|")
    rows = {name: [tally] for name, tally in tallies.items() if name in (*PAPER, "SwitchL3")}
    for name, group in (rows | {"Mean of all": every}).items():
        rounds = percentages([tally.optimal for tally in group])
        pairs = ("stuck", "acyclic"), ("cyclic", "pairs"), ("too long", "feasible")
        extras = [statistics.mean(tally.share(*pair) for tally in group) for pair in pairs]
        figures = [*(rounds.get(n, 0) for n in range(2, 7)), *extras]
        print(
            f"| {name} | ours | "
            f"{' | '.join(f'{x:.1f}' if x >= 0.05 else f'{x:.1g}' for x in figures)} |"
        )
        if name in PAPER:
            print(f"| | paper | {' | '.join(map(str, PAPER[name]))} | | | |")
    bars = {
        "Algorithm 2, corrected": percentages([tally.optimal for tally in every]),
        "Algorithm 1": percentages([tally.baseline for tally in every]),
    }
    print()
    for name, shares in bars.items():
        mean = sum(n * share for n, share in shares.items()) / 100
        print(f"{name}: {min(shares)} to {max(shares)} rounds, {mean:.2f} on average")
    ours, mip = zip(*(pair for tally in every for pair in tally.times), strict=True)
    print(
        f"Median time: {duration(statistics.median(ours))}; the MIP: "
        f"{duration(statistics.median(mip))}"
    )
    plots.bar_plot(out / "study-rounds.svg", bars, "Rounds", "Cases with a schedule (%)")
    plots.time_plot(out / "study-times.svg", {"Algorithm 2, corrected": ours, "MIP": mip})


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three networks and few cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for plots")
    parser.add_argument(
        "--also",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="another network, such as the Zoo's Switch.gml, which topohub lacks",
    )
    arguments = parser.parse_args()
    for file in arguments.also:
        if not file.is_file():
            parser.error(f"{file} is not a file. Check the path")
    sources = [
        s for s in zoo_cases.networks() if not arguments.quick or Path(s).stem in list(PAPER)[:3]
    ]
    sources += map(str, arguments.also)
    tallies = {}
    with ProcessPoolExecutor() as pool:
        work = partial(study, cases=100 if arguments.quick else 10_000, seed=arguments.seed)
        for number, (source, tally) in enumerate(
            zip(sources, pool.map(work, sources), strict=True), 1
        ):
            print(
                f"{number}/{len(sources)} {Path(source).stem}{' left out' * (not tally)}",
                file=sys.stderr,
            )
            if tally:
                tallies[Path(source).stem] = tally
    report(tallies, arguments.out)


if __name__ == "__main__":
    main()
