"""`hitless compare`."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from hitless.cli import options as o
from hitless.cli.option_groups import Comparing
from hitless.cli.output import CsvWriter, check_is_not_input, note, print_table, printable, writing
from hitless.model.errors import ScenarioError
from hitless.model.problem import Method
from hitless.model.units import count

if TYPE_CHECKING:
    from hitless.lab.comparison import Outcome, Summary

_USUAL = "auto", "greedy", "sequential"
_STATUSES = "optimal", "feasible", "infeasible", "unknown", "error"
_MOST_ERRORS = 10


def command(
    settings: Comparing,
    sources: Annotated[
        list[str],
        typer.Argument(
            help="Cases as `generate` prints them, or scenario files. - reads the standard input.",
            metavar="CASES",
        ),
    ],
    names: Annotated[
        list[str] | None,
        o.option("--method", "Repeatable. [default: auto, greedy and sequential]", "NAME"),
    ] = None,
    out: Annotated[
        Path | None, o.option("--csv", "Write a row for each case and method.", "OUT")
    ] = None,
    workers: Annotated[
        int | None, o.option("--workers", "[default: one for each core]", "N", min=1, max=1024)
    ] = None,
) -> None:
    """Plan every case with every method, and sum up their rounds and times."""
    from hitless.formats.cases import cases_in
    from hitless.lab.comparison import Row, Summary, compare

    methods = _methods(names or _USUAL)
    files = [source for source in sources if os.path.isfile(source)]
    for source in sources:
        if source != "-" and not os.path.exists(source):
            raise ScenarioError("does not exist. Check the path", source=source)
    check_is_not_input(out, *files)
    total = sum(1 for file in files for _ in cases_in(file)) if files == sources else None
    if total == 0:
        raise ScenarioError("holds no cases. `hitless generate` makes some", source=sources[0])
    cases, summary, errors = chain.from_iterable(map(cases_in, sources)), Summary(methods), 0
    with ExitStack() as stack:
        table = out and CsvWriter(stack.enter_context(writing(out)), Row._fields)
        outcomes = stack.enter_context(
            closing(_with_progress(compare(cases, methods, settings, workers or _cores()), total))
        )
        for outcome in outcomes:
            summary.add(outcome)
            if table:
                table.add(outcome.rows)
            for error in outcome.errors:
                if (errors := errors + 1) <= _MOST_ERRORS:
                    note(printable(error))
    if errors > _MOST_ERRORS:
        note(f"{errors - _MOST_ERRORS} more errors are not shown.")
    _print(summary)


def _methods(texts: list[str] | tuple[str, ...]) -> list[Any]:
    from hitless.formats.schema import unknown

    names = list(dict.fromkeys(name.strip() for text in texts for name in text.split(",")))
    for name in names:
        if name not in get_args(Method):
            raise ScenarioError(unknown("method", name, get_args(Method)), source="--method")
    return names


def _cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _with_progress(outcomes: Iterator["Outcome"], total: int | None) -> Any:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        yield from bar.track(outcomes, total, description="Planning")


def _print(summary: "Summary") -> None:
    common, rows = summary.solved_by_all, []
    for method, totals in summary.of.items():
        planned = summary.cases - totals.statuses["error"]
        mean = f"{totals.rounds / common:.2f}" if common else ""
        milliseconds = f"{1000 * totals.seconds / planned:.1f}" if planned else ""
        counts = (totals.statuses[status] for status in _STATUSES)
        rows.append((method, *counts, mean, totals.most_rounds, milliseconds))
    headings = "Method", *map(str.title, _STATUSES), "Mean rounds", "Most rounds", "Mean ms"
    print_table(headings, rows)
    print(
        f"\n{count(summary.cases, 'case')}. "
        f"Mean rounds are over the {common} for which every method has a schedule."
    )
    if summary.rules:
        print(
            "Two-phase commit takes 3 rounds, tags every packet and ignores capacity. "
            f"It would hold {summary.extra_rules / summary.cases:.1f} extra rules a case, "
            f"{summary.extra_rules / summary.rules:.0%} more than any of these methods."
        )
