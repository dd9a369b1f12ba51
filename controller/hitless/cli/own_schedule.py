"""`--schedule` and `--unsafe`, for `demo` and `emulate`."""

from pathlib import Path
from typing import NamedTuple

from hitless.formats.schedule import read_rounds
from hitless.formats.text import reading
from hitless.lab.careless import edits_for
from hitless.library import verify
from hitless.model.errors import Refused, ScenarioError, UnsafeSchedule
from hitless.model.scenario import Scenario
from hitless.model.schedule import Rounds
from hitless.planning.given import with_plain_hops


class OwnSchedule(NamedTuple):
    rounds: Rounds
    fault: UnsafeSchedule | None
    """With a fault, the rounds go straight to the switches, as no controller would send them."""


def own_schedule(scenario: Scenario, file: Path | None, unsafe: bool) -> OwnSchedule | None:
    if file is None:
        if unsafe:
            raise ScenarioError("has no schedule to run. Add --schedule FILE", source="--unsafe")
        return None
    rounds = with_plain_hops(read_rounds(file), scenario.network)
    try:
        verify(scenario, rounds)
    except UnsafeSchedule as fault:
        if not unsafe:
            raise Refused(f"Unsafe in {fault}. To run it anyway, add --unsafe") from None
        with reading(file):
            for update in (update for updates in rounds for update in updates):
                edits_for(scenario, update)
        return OwnSchedule(rounds, fault)
    return OwnSchedule(rounds, None)
