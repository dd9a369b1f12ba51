"""Reading a 3-SAT formula in DIMACS CNF."""

import re

from hitless.formats.text import FilePath, read_text, reading
from hitless.model.errors import ScenarioError, quote

MAX_CLAUSES = 10_000


def read_dimacs(path: FilePath) -> list[list[int]]:
    """The clauses, each with one to three literals."""
    text = read_text(path)
    clauses: list[list[int]] = [[]]
    variables = declared = None
    with reading(path):
        for line, content in enumerate(text.split("\n"), 1):
            words = content.split()
            if words[:1] == ["%"]:  # SATLIB's files end so.
                break
            if not words or words[0].startswith("c"):
                continue
            if header := re.fullmatch(r"p cnf (\d{1,9}) (\d{1,9})", " ".join(words)):
                variables, declared = int(header[1]), int(header[2])
            elif variables is None:
                raise ScenarioError(
                    f"{quote(content)} is not the header. Start with 'p cnf VARIABLES CLAUSES'",
                    line=line,
                )
            else:
                for word in words:
                    _take(word, variables, clauses, line)
        found = [clause for clause in clauses if clause]
        if declared is None:
            raise ScenarioError("has no header. Start with 'p cnf VARIABLES CLAUSES'")
        if declared != len(found):
            raise ScenarioError(
                f"has {len(found)} clauses, and its header says {declared}. Correct the header"
            )
    return found


def _take(word: str, variables: int, clauses: list[list[int]], line: int) -> None:
    clause = clauses[-1]
    if not re.fullmatch(r"[-+]?[0-9]{1,9}", word) or abs(int(word)) > variables:
        problem = f"{quote(word)} is not a literal. Write a number from -{variables} to {variables}"
    elif int(word) == 0 and not clause:
        problem = "the clause is empty. Give it a literal, or remove the 0"
    elif int(word) and int(word) not in clause and len(clause) == 3:
        problem = f"{quote(word)} is a fourth literal. Split the clause into ones of three"
    elif len(clauses) > MAX_CLAUSES:
        problem = f"there are more than the limit of {MAX_CLAUSES:,} clauses. Use a smaller formula"
    else:
        if int(word) == 0:
            clauses.append([])
        elif int(word) not in clause:
            clause.append(int(word))
        return
    raise ScenarioError(problem, line=line)
