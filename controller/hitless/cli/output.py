"""Printing for people. Names are never read as markup."""

import csv
import json
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from rich.cells import cell_len, set_cell_size

from hitless.model.circuit import services_of, spoken
from hitless.model.errors import ScenarioError
from hitless.model.schedule import GIVEN, Fullest, Plan
from hitless.model.units import count, rate_text
from hitless.planning.budget import Progress

Spelling = Callable[[Sequence[str]], str]
"""How a path is written."""


def printable(text: str) -> str:
    """Users' text with whatever could steer a terminal spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_json(data: Any) -> None:
    print(json.dumps(data))


def print_scenario(
    data: Mapping[str, Any], as_json: bool, link_comments: Mapping[int, str] | None = None
) -> None:
    """Always in UTF-8, as this is usually sent to a file."""
    from hitless.formats.scenario import scenario_text

    sys.stdout.buffer.write(scenario_text(data, as_json, link_comments).encode())


def check_is_not_input(out: Path | None, *inputs: Path | str) -> None:
    if out and out.exists() and any(os.path.exists(own) and out.samefile(own) for own in inputs):
        raise ScenarioError("is a file that is being read. Choose another name", source=str(out))


@contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    try:
        with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
    except OSError as error:
        problem = f"cannot be written ({error.strerror}). Choose another place"
        raise ScenarioError(problem, source=str(path)) from None


class CsvWriter:
    """A text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def __init__(self, file: TextIO, headings: Sequence[str]) -> None:
        self._file, self._writer = file, csv.writer(file)
        self._writer.writerow(headings)

    def add(self, rows: Iterable[Sequence[object]]) -> None:
        self._writer.writerows(map(self._as_text, row) for row in rows)
        self._file.flush()

    @staticmethod
    def _as_text(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
        return f"'{cell}" if is_formula else cell


def end_on_sigterm() -> None:
    """Leave through `finally` blocks, so that child processes and folders are cleared away."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Rich's own tables are slow to load, and take seconds over a plan of many flows."""
    cells = [[printable(str(cell)) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = ["   ".join(map(set_cell_size, row, widths)).rstrip() for row in cells]
    print(lines[0], "─" * (sum(widths) + 3 * len(widths) - 3), *lines[1:], sep="\n")


def rate_cell(megabits: float | None) -> str:
    """A measured rate, to about three digits."""
    if megabits is None:
        return ""
    return f"{megabits:.0f}" if megabits >= 100 else f"{megabits:.3g}"


def print_paths(
    paths: Mapping[str, Sequence[str]], heading: str = "New path", spell: Spelling = " → ".join
) -> None:
    names = (name for name in services_of(paths) if name in paths)
    print_table(["Flow", heading], ((name, spell(paths[name])) for name in names))


def print_plan(plan: Plan, detours: bool, spell: Spelling = " → ".join) -> None:
    """`detours` says whether they were allowed."""
    if plan.method == GIVEN and not plan.has_schedule:
        print(plan.why_not)
        return
    if not plan.has_schedule:
        print(f"No safe schedule ({plan.status}). {plan.why_not}")
        if plan.conflict and plan.conflict.extra and not detours:
            print("Temporary paths may free it too: add --detours.")
        return
    if not plan.rounds:
        print("Nothing to do: no flow changes its path (0 rounds, optimal).")
        _print_fullest(plan.fullest, spell)
        return
    rows = [
        (number if i == 0 else "", spoken(u.flow), u.switch, u.action, u.next or "")
        for number, updates in enumerate(plan.rounds, 1)
        for i, u in enumerate(updates)
    ]
    print_table(["Round", "Flow", "Switch", "Action", "Next hop"], rows)
    if plan.method == GIVEN:
        print(f"\n{count(len(plan.rounds), 'round')}, as given. The verifier has passed them.")
    else:
        bound = f"at least {plan.lower_bound} are needed"
        proof = "no safe schedule is shorter" if plan.status == "optimal" else bound
        print(
            f"\n{count(len(plan.rounds), 'round')}, {plan.status}: {proof} (method: {plan.method})."
        )
    _print_fullest(plan.fullest, spell)
    for warning in plan.warnings:
        print(f"Warning: {warning}.")
    for name in filter(plan.detours.__contains__, services_of(plan.detours)):
        print(f"Detour: {name} waits on {spell(plan.detours[name])}.")
    for link, load, capacity in plan.overloads:
        print(
            f"Overload: {spell(link)} carries up to {rate_text(load)} of {rate_text(capacity)}, "
            f"{rate_text(load - capacity)} ({load / capacity - 1:.1%}) too much."
        )


def print_outcome(record: Mapping[str, Any], spell: Spelling) -> None:
    """The paths that a controller chose, and what they did to the fullest link."""
    if record["paths"]:
        print_paths(record["paths"], spell=spell)
    if fullest := (record["plan"] or {}).get("fullest"):
        _print_fullest(Fullest.from_dict(fullest), spell)


def _print_fullest(fullest: Fullest | None, spell: Spelling) -> None:
    if fullest is None:
        return
    before, after, bound = fullest
    print(
        f"Fullest link: {before.share:.1%} ({spell(before.link)}) before, "
        f"{after.share:.1%} ({spell(after.link)}) after."
    )
    if bound is not None:
        print(f"No paths give less than {bound:.1%}, even if flows could be split.")


@contextmanager
def progress() -> Iterator[Progress]:
    """Say on standard error what a search is doing, once it has taken a second."""
    latest, done = ["planning"], threading.Event()

    def report() -> None:
        seconds = 0
        while not done.wait(1):
            seconds += 1
            note(f"{seconds} s: {latest[0]}")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield lambda text: latest.__setitem__(0, text)
    finally:
        done.set()
