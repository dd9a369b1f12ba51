"""Planning that the engine asks its owner to do, as it may take too long for one step."""

from collections.abc import Callable
from typing import NamedTuple

from hitless.planning.budget import Budget
from hitless.planning.paths.proposal import Proposal

Work = Callable[[Budget], Proposal]


class Task(NamedTuple):
    """Planning that can be pickled. A light task is too quick to be worth a worker process."""

    work: Work
    time_limit: float
    light: bool


class Compute(NamedTuple):
    """Run the task in a worker and then `finish` on a thread. Answer with `Planned`."""

    name: str
    task: Task
    finish: Callable[[Proposal], object] = lambda proposal: proposal
    urgent: bool = False
