"""Putting flows onto the switches that are not there yet, and onto one way if they are on two."""

import logging
from itertools import pairwise
from math import inf

from hitless.model.errors import Refused, UnsafeSchedule
from hitless.model.network import Path, arc_text
from hitless.planning.budget import NO_TIME
from hitless.planning.in_order import in_order
from hitless.planning.paths.shortest import Neighbours, fitting
from hitless.rollout.jobs import Request
from hitless.rollout.ledger import Stance
from hitless.rollout.seen.rules import rule_of
from hitless.rollout.wanted.launch import Launcher

log = logging.getLogger("hitless")

_FLOWS_A_JOB = 250
_LOOK_AGAIN = 0.2
_GATHER = 0.05  # for switches that connect together


class Installer:
    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self._ledger, self._sight = launcher, launcher.ledger, launcher.sight
        self.wake_at = -inf
        self._version, self._looked_at = -1, -inf

    def look(self, now: float) -> None:
        ledger, runner = self._ledger, self._launcher.runner
        if not (ledger.pending or ledger.loose):
            self.wake_at = inf
            return
        if self._version != (version := self._sight.changes + runner.version):
            self._version = version
            self.wake_at = min(self.wake_at, self._looked_at + _GATHER * bool(self._sight.away))
        if now < self.wake_at:
            return
        self._looked_at, self.wake_at, paths = now, now + _LOOK_AGAIN, {}
        for name in (*ledger.loose, *ledger.pending):
            if name not in runner.holder and (stance := ledger.stance(name)):
                path = self._one_way(stance) if stance.installed else stance.flow.path
                if path and not self.obstacle(stance, path, now):
                    paths[name] = path
            if len(paths) == _FLOWS_A_JOB:
                self.wake_at = now
                break
        if paths and not self._install(paths, now):
            for name, path in paths.items():
                self._install({name: path}, now)

    def _install(self, paths: dict[str, Path], now: float) -> bool:
        proposal = self._launcher.tasks(now).in_order(paths).work(NO_TIME)
        try:
            self._launcher.launch_own(Request("install", paths), proposal, 0.0, now)
        except (Refused, UnsafeSchedule) as error:
            log.debug("cannot install yet: %s", error)
            return False
        return True

    def obstacle(self, stance: Stance, path: Path, now: float) -> str | None:
        """Why the flow cannot be put on this path now."""
        flow, sight, switches = stance.flow, self._sight, path
        if stance.installed:
            updates = (u for us in in_order(flow.name, flow.path, stance.loose, path) for u in us)
            switches = tuple(update.switch for update in updates if update.action != "remove")
        refusals = sight.refusals.get(rule_of(flow), {})
        for switch in switches:
            if switch in sight.away:
                return sight.away[switch].why
            if switch in refusals and now < refusals[switch].at + sight.settings.audit:
                return f"switch {switch} refused its rule: {refusals[switch].error}"
        if stance.installed and path == flow.path:
            return None
        if not stance.installed and (full := self._ledger.overfull(stance.arcs)):
            return f"{arc_text(min(full))} has no room for it"
        return self._ledger.drained(path) or sight.obstacle(flow, path)

    def _one_way(self, stance: Stance) -> Path:
        """Its own path, or if that is broken another of its ways. While all are, all are kept."""
        flow, blocked = stance.flow, self._sight.wiring.blocked
        if blocked.keys().isdisjoint(pairwise(flow.path)):
            return flow.path
        links: Neighbours = {}
        for a, b in stance.arcs:
            links.setdefault(a, []).append(b)
        return fitting(links, flow.path, lambda arc: arc not in blocked)
