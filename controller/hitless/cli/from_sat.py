"""`hitless from-sat`."""

from pathlib import Path
from typing import Annotated

import typer

from hitless.cli import options as o
from hitless.cli.output import print_scenario


def command(
    formula: Annotated[
        Path, typer.Argument(help="A 3-SAT formula in DIMACS CNF.", metavar="FILE.cnf")
    ],
    as_json: o.Json = False,
) -> None:
    """Print the paper's six-flow scenario for a formula.

    It has a schedule exactly when the formula is satisfiable.
    """
    from hitless.formats.dimacs import read_dimacs
    from hitless.planning.paper.reduction import scenario_from_formula

    print_scenario(scenario_from_formula(read_dimacs(formula)), as_json)
