"""Warning of what a plan would do to protection."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import pairwise

from hitless.model.errors import listing
from hitless.model.flow import Flow
from hitless.model.network import Arc, Link
from hitless.model.units import rate_text
from hitless.planning.protection.bypass_plan import BypassPlan
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.intent.jobs import Change, Request


def warnings(
    protector: Protector, request: Request, changes: Mapping[str, Change], peak: Mapping[Arc, int]
) -> Iterator[str]:
    """`peak` is the most that an arc may carry in mid-move, for those that gain load."""
    goals = [after for _, after in changes.values() if after]
    if protector.plan is None and not any(map(protector.is_protected, goals)):
        return
    before = protector.plan or protector.first_plan()
    after = before.copy()
    after.close(before.network.arcs_of(request.links, () if request.transit else request.switches))
    for name, (_, flow) in changes.items():
        if flow:
            after.put(flow, list(pairwise(flow.path)), protector.is_protected(flow))
        else:
            after.remove(name)
    for link in dict.fromkeys(after.plan()):
        if names := _newly_exposed(link, before, after):
            yield f"{listing(names)} would have no bypass round the link {link}"
    if peak:
        for key in sorted(before.needs.keys() | after.needs.keys()):
            yield from _overload(before.network.link[key], before, after, changes, peak)


def _newly_exposed(link: Link, before: BypassPlan, after: BypassPlan) -> list[str]:
    found = set()
    for arc in link.arcs:
        for name in after.exposed_on(arc) - before.exposed_on(arc):
            flow = after.protected[arc][name]
            found.add(flow.service)
    return sorted(found)


def _overload(
    link: Link,
    before: BypassPlan,
    after: BypassPlan,
    changes: Mapping[str, Change],
    peak: Mapping[Arc, int],
) -> Iterator[str]:
    """In mid-move a link has its new bypasses, and the flows that leave it still have their old.

    A flow is never counted both on a bypass and on an arc that only its other path has.
    """
    needs = Counter(after.needs.get(link.key, {}))
    for arc in link.arcs:
        stood, will_stand = before.protected[arc].keys(), after.protected[arc].keys()
        for name in (changes.keys() & before.chosen[arc].keys() & stood) - will_stand:
            old, new = changes[name]
            steps = set(pairwise(before.chosen[arc][name])) - _only_on(new, old)
            needs.update(dict.fromkeys(steps, before.protected[arc][name].demand))
        for name in (changes.keys() & after.chosen[arc].keys()) - stood:
            old, new = changes[name]
            steps = set(pairwise(after.chosen[arc][name])) & _only_on(old, new)
            needs.subtract(dict.fromkeys(steps, after.protected[arc][name].demand))
    for step, need in needs.items():
        load = need + peak.get(step, before.load_on(step, link.key))
        if need > 0 and load > (capacity := before.network.capacity[step]):
            rates = f"{rate_text(load)} of {rate_text(capacity)}"
            way = before.network.arc_text(step)
            yield f"if the link {link} fails in mid-move, {way} may carry {rates}"
            return


def _only_on(flow: Flow | None, other: Flow | None) -> set[Arc]:
    return set(pairwise(flow.path if flow else ())) - set(pairwise(other.path if other else ()))
