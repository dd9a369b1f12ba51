"""Repeat the evaluation of "Short Schedules for Fast Flow Rerouting" on the Topology Zoo.

It is `hitless generate` and `hitless compare`, with their files kept, and a summary of those.
"""

import argparse
import csv
import json
import statistics
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import topohub

import hitless
from hitless.model.problem import Move, Problem
from hitless.planning.paper import two_flow
from hitless.planning.paper.blocks import split
from scripts import plots
from scripts.benchmarks.timing import duration

# The paper's table: the percentage of cases with 2 to 6 rounds.
PAPER = {
    "Aarnet": (46, 50, 4, 0, 0),
    "Abilene": (37, 57, 6, 0, 0),
    "Belnet2003": (13, 79, 8, 0.01, 0),
    "Garr201104": (21, 68, 10, 1, 0.0006),
    "Switch": (10, 77, 13, 0.03, 0),
}
METHODS = {"two-flow": "Algorithm 2, corrected", "baseline": "Algorithm 1"}

Rows = dict[str, dict[str, str]]
"""One case's rows of the CSV file, by method."""


def networks() -> list[str]:
    folder = Path(topohub.__file__).parent / "data" / "topozoo"
    return sorted(f"topozoo/{path.stem}" for path in folder.glob("*.json"))


def paper_cases(source: str, count: int, seed: int = 0) -> Iterator[dict[str, Any]]:
    """Two flows of demand 1 between the same ends, on links with no room to spare."""
    try:
        return hitless.generate(source, 2, 0, seed, count, paths="any", same_ends=True, demand=1)
    except hitless.ScenarioError as error:
        print(f"left out {error}", file=sys.stderr)
        return iter(())


def _compare(cases: Path, *methods: str) -> dict[str, Rows]:
    table, options = cases.with_suffix(".csv"), [f"--method={method}" for method in methods]
    command = [sys.executable, "-m", "hitless", "compare", str(cases), *options, f"--csv={table}"]
    subprocess.run(command, check=True)
    found: dict[str, Rows] = defaultdict(dict)
    with table.open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            found[row["case"]][row["method"]] = row
    return found


def _printed_rounds(scenario: Mapping[str, Any]) -> int:
    """Algorithm 2 as printed: if any free block needs preparing, all of them wait."""
    flows = scenario["flows"].items()
    moves = tuple(Move(n, 1, tuple(f["path"]), tuple(scenario["reroute"][n])) for n, f in flows)
    before = Counter(arc for move in moves for arc in pairwise(move.old))
    after = Counter(arc for move in moves for arc in pairwise(move.new))
    blocks = [block for move in moves for block in split(move)[0]]
    waits = two_flow.dependencies(Problem(moves, before | after, before), blocks)
    layers = list(zip(blocks, two_flow.earliest_rounds([1] * len(blocks), waits), strict=True))
    delay = max(block.earliest for block, layer in layers if layer == 1) - 1
    return max(layer + delay + block.cleanup for block, layer in layers)


def _tally(cases: Path, results: Mapping[str, Rows]) -> dict[str, Counter[Any]]:
    """For each network, how many cases have each property."""
    tallies: dict[str, Counter[Any]] = defaultdict(Counter)
    with cases.open(encoding="utf-8") as file:
        for case in map(json.loads, file):
            tally, rows = tallies[case["name"].rsplit("-", 2)[0]], results[case["name"]]
            status, rounds = rows["two-flow"]["status"], rows["two-flow"]["rounds"]
            tally.update(cases=1, cyclic=status == "error", acyclic=status != "error")
            tally.update(stuck=status == "infeasible", solved=bool(rounds))
            if rounds:
                tally.update((method, int(rows[method]["rounds"])) for method in METHODS)
                tally["too long"] += _printed_rounds(case["scenario"]) > int(rounds)
    return tallies


def _share(tallies: list[Counter[Any]], part: object, whole: str = "solved") -> float:
    """In per cent, with each network counting alike."""
    return statistics.mean([100 * own[part] / own[whole] for own in tallies if own[whole]] or [0])


def _report(tallies: dict[str, Counter[Any]], out: Path) -> None:
    every = list(tallies.values())
    print(f"\n{len(every)} networks, {sum(tally['cases'] for tally in every):,} cases\n")
    print("| Network | | 2 | 3 | 4 | 5 | 6 | No schedule | Cyclic | Printed too long |")
    print("|---" * 10 + "|")
    rows = {name: [tally] for name, tally in tallies.items() if name in (*PAPER, "SwitchL3")}
    for name, group in (rows | {"Mean of all": every}).items():
        figures = [_share(group, ("two-flow", rounds)) for rounds in range(2, 7)]
        figures += _share(group, "stuck", "acyclic"), _share(group, "cyclic", "cases")
        figures.append(_share(group, "too long"))
        print(f"| {name} | ours | {' | '.join(f'{figure:.1f}' for figure in figures)} |")
        if name in PAPER:
            print(f"| | paper | {' | '.join(map(str, PAPER[name]))} | | | |")
    bars = {}
    for method, title in METHODS.items():
        lengths = sorted({key[1] for tally in every for key in tally if key[0] == method})
        shares = bars[title] = {rounds: _share(every, (method, rounds)) for rounds in lengths}
        mean = sum(rounds * share for rounds, share in shares.items()) / 100
        print(f"\n{title}: {min(shares)} to {max(shares)} rounds, {mean:.2f} on average")
    plots.bar_plot(out / "study-rounds.svg", bars, "Rounds", "Cases with a schedule (%)")


def _report_times(results: Mapping[str, Rows], out: Path) -> None:
    planned = [rows for rows in results.values() if rows["two-flow"]["seconds"]]
    assert all(rows["mip"]["rounds"] == rows["two-flow"]["rounds"] for rows in planned)
    times = {
        title: [float(rows[method]["seconds"]) for rows in planned]
        for method, title in (("two-flow", METHODS["two-flow"]), ("mip", "MIP"))
    }
    for title, seconds in times.items():
        print(
            f"{title}: a median of {duration(statistics.median(seconds))} in {len(seconds)} cases"
        )
    plots.time_plot(out / "study-times.svg", times)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three networks and few cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for data and plots")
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
    sources = [s for s in networks() if not arguments.quick or Path(s).stem in list(PAPER)[:3]]
    out, each = arguments.out, 10 if arguments.quick else 200
    out.mkdir(parents=True, exist_ok=True)
    every, timed = out / "study.jsonl", out / "study-timed.jsonl"
    with every.open("w") as all_cases, timed.open("w") as first_cases:
        for source in (*sources, *map(str, arguments.also)):
            count = each * (20 if Path(source).stem in PAPER else 1)
            for number, case in enumerate(paper_cases(source, count, arguments.seed)):
                print(json.dumps(case), file=all_cases)
                if number == 0:
                    print(json.dumps(case), file=first_cases)
    _report(_tally(every, _compare(every, *METHODS, "greedy", "sequential")), out)
    _report_times(_compare(timed, "two-flow", "mip"), out)


if __name__ == "__main__":
    main()
