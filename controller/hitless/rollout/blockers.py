"""When a queued job must wait for a stalled one, and when it may take that one's flows over."""

from hitless.planning.routing import crosses
from hitless.rollout.execution import Execution
from hitless.rollout.jobs import Request
from hitless.rollout.state import State
from hitless.rollout.tasks import elements


def in_the_way(request: Request, state: State, now: float) -> list[Execution]:
    """The jobs under way that hold a flow which this request would move."""
    if request.kind not in ("drain", "heal") or not state.executions:
        return list(dict.fromkeys(state.holder[n] for n in request.names if n in state.holder))
    arcs, switches = elements(request, state, now)
    found = []
    for execution in state.executions.values():
        job = execution.job
        paths = [flow.path for change in job.changes.values() for flow in change if flow]
        paths += job.plan.detours.values() if job.plan else ()
        if any(crosses(path, arcs, switches) for path in paths):
            found.append(execution)
    return found


def take_over(execution: Execution, request: Request, state: State, now: float) -> bool:
    """Make a job end where it stands, if it waits only for switches that `request` gives up on.

    Such a switch may still be forwarding. So unless it is drained by name or all its links are
    down, no flow may depend on an update that it never confirmed.
    """
    since, missing = state.wiring.absent_since, set(execution.run.unconfirmed)
    if not missing or not missing <= since.keys():
        return execution.run.halting
    if request.kind == "drain":
        given_up = gone = missing <= set(request.switches)
    else:
        paths = [request.flow.path] if request.flow else list(request.paths.values())
        waited = all(now >= since[switch] + state.settings.timeout for switch in missing)
        given_up = waited and all(missing.isdisjoint(path) for path in paths)
        links = (state.network.link[arc].ends for arc in state.network.arcs_of((), missing))
        gone = all(ends in state.wiring.faults for ends in links)
    if not given_up or not (gone or execution.whereabouts()[1]):
        return False
    execution.written_off |= missing
    execution.run.halting = True
    execution.observe(missing, now)
    return True


def broken_link(execution: Execution, state: State) -> str | None:
    """The fault on a link that the job is moving a flow onto or along, if there is one."""
    paths = execution.job.new_paths if state.wiring.faults else ()
    return next(filter(None, (state.faulty(path) for _, path in paths)), None)
