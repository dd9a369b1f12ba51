"""Putting bypasses onto the switches and taking them off again, stage by stage."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from hitless.formats.circuit import free_tags
from hitless.model.network import Arc, Path
from hitless.rollout.control.protection.switch_errors import SwitchErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.tokens import token
from hitless.rollout.rules.bypasses import Bypass, entries_of
from hitless.rollout.rules.entries import CONTROLLER, GROUP_IDS, Entry
from hitless.rollout.rules.flows import rule_of
from hitless.rollout.rules.probes import BYPASS_END
from hitless.rollout.settings import TIMER
from hitless.rollout.state.bypasses import ON_THE_SWITCHES, Record, Stage, StoredBypass
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.wanted import WantedEntries


@dataclass(slots=True)
class _Wait:
    """What a bypass is waiting for in its present stage."""

    since: float
    entries: list[Entry] = field(default_factory=list)
    mark: int = 0


class Lifecycle:
    def __init__(
        self,
        ledger: Ledger,
        observed: ObservedNetwork,
        wanted: WantedEntries,
        switch_errors: SwitchErrors,
    ) -> None:
        self._ledger, self._book, self._network = ledger, ledger.bypasses, ledger.network
        self._observed, self._wanted, self._switch_errors = observed, wanted, switch_errors
        self._waits: dict[Bypass, _Wait] = {}
        self._ending_at = Counter[str]()
        self._free_tags: Iterator[int] | None = None
        self.became_ready: set[Arc] = set()

    @property
    def is_busy(self) -> bool:
        return bool(self._waits)

    def restore(self, stored: Iterable[StoredBypass], now: float) -> None:
        """Want the entries that the journal knows of, so that a restart rewrites none."""
        for bypass, stage, failed_over, names in stored:
            fits = self._fits_the_network(bypass)
            self._book.add(bypass, Record(stage if fits else Stage.REMOVING, failed_over))
            if fits and stage in ON_THE_SWITCHES:
                self._install(bypass, now)
            if stage is not Stage.READY or not fits:
                self._waits[bypass] = _Wait(now, self.entries(bypass), token())
            for name in filter(self._ledger.flows.__contains__, names if fits else ()):
                rule = rule_of(self._ledger.flows[name], bypass.arc[0])
                self._book.join(name, rule, bypass)
                self._wanted.stage_label(bypass.arc, rule, bypass.label(self._network))

    def _fits_the_network(self, bypass: Bypass) -> bool:
        network = self._network
        if bypass.arc not in network.link:
            return False
        arrives = not bypass.path or bypass.path[-1] == network.head(bypass.arc)
        return arrives and all(arc in network.capacity for arc in pairwise(bypass.path))

    def entries(self, bypass: Bypass) -> list[Entry]:
        if not self._fits_the_network(bypass):
            return []
        return entries_of(bypass, self._book.records[bypass].failed_over, self._network)

    def is_refused(self, bypass: Bypass) -> bool:
        """Whether a switch refuses an entry that the bypass is waiting for."""
        tables, wait = self._observed.tables.of, self._waits.get(bypass)
        return wait is not None and any(key in tables[s].refused for s, key, _ in wait.entries)

    # What is asked for

    def obtain(self, arc: Arc, path: Path, after_push: bool, now: float) -> Bypass | None:
        """The bypass along this path, made anew if need be. None if no tag or group is free."""
        for bypass in self._book.over.get(arc, ()):
            is_usable = not path or self._book.records[bypass].stage is not Stage.REMOVING
            is_alike = (bypass.path, bypass.after_push) == (path, after_push)
            is_usable = is_usable and (not path or self._has_usable_ids(bypass))
            if is_alike and is_usable and bypass.tag not in self._switch_errors.claimed_tags:
                self.revive(bypass, now)
                return bypass
        first_group = self._free_groups(arc[0]) if path else 0
        if first_group is None or (tag := self._new_tag() if path else 0) is None:
            return None
        bypass = Bypass(arc, path, tag, after_push, first_group)
        self._book.add(bypass, Record(failed_over=bool(path) and self._is_failed_over(arc)))
        self._waits[bypass] = _Wait(now)
        return bypass

    def shortage(self, arc: Arc) -> str:
        """Why `obtain` has found none."""
        if self._free_groups(arc[0]) is None:
            return f"switch {arc[0]} has no group id left for a bypass. Widen --group-ids if it can"
        return "no VLAN is left for a bypass. Widen 'transport_vlans'"

    def _has_usable_ids(self, bypass: Bypass) -> bool:
        """Until its switch has said which it has, those of an earlier controller count."""
        session = self._observed.tables.session[bypass.arc[0]]
        fits = all(group.number in session.ids.groups for group in bypass.groups)
        return fits or not session.table.known

    def _free_groups(self, switch: str) -> int | None:
        """A `first_group` for a new bypass that starts at this switch."""
        session = self._observed.tables.session[switch]
        if session.ids.groups == GROUP_IDS:
            return 0
        arcs = self._network.arc_from[switch].values()
        others = (bypass for arc in arcs for bypass in self._book.round(arc))
        taken = {group for bypass in others for group in bypass.groups}
        groups = session.ids.free_groups(taken | session.table.besides_rules)
        return groups[0].number if groups else None

    def revive(self, bypass: Bypass, now: float) -> None:
        stage = self._book.records[bypass].stage
        if stage is Stage.RETIRING:
            self._enter(bypass, Stage.READY, now)
        elif stage is Stage.REMOVING:
            self._enter(bypass, Stage.GUARDING, now)

    def _is_failed_over(self, arc: Arc) -> bool:
        others = self._book.over.get(arc, ())
        is_held_down = any(self._book.records[other].failed_over for other in others)
        return is_held_down or arc in self._observed.links.blocked

    def _new_tag(self) -> int | None:
        if self._free_tags is None:
            flows = [*self._ledger.flows.values(), *self._ledger.other_tag_holders]
            self._free_tags = free_tags(flows, self._network, self._book.tags)
        return next(self._free_tags, None)

    def retire(self, bypass: Bypass, now: float) -> None:
        """No flow uses it, or is to."""
        stage = self._book.records[bypass].stage
        if stage is Stage.READY:
            self._enter(bypass, Stage.RETIRING, now)
        elif stage not in (Stage.RETIRING, Stage.REMOVING):
            self._enter(bypass, Stage.REMOVING, now)

    def set_failed_over(self, bypass: Bypass, failed_over: bool) -> None:
        """Only its groups change, whatever the number of its flows."""
        self._book.set_failed_over(bypass, failed_over)
        if self._book.records[bypass].stage in ON_THE_SWITCHES:
            self._wanted.stage_entries(self.entries(bypass))

    # Going through the stages

    def advance(self, now: float) -> None:
        """Call this once in a step, before any bypass is obtained: the last step's are saved."""
        self._free_tags = None
        guarding = [b for b in self._waits if self._book.records[b].stage is Stage.GUARDING]
        is_guarded = bool(guarding) and self._is_guarded()
        for bypass, wait in list(self._waits.items()):
            match self._book.records[bypass].stage:
                case Stage.GUARDING if is_guarded or not bypass.tag:
                    self._enter(bypass, Stage.INSTALLING, now)
                case Stage.INSTALLING if self._are_shown(wait):
                    self._enter(bypass, Stage.TESTING, now)
                case Stage.TESTING if self._has_passed(bypass, wait, now):
                    self._enter(bypass, Stage.READY, now)
                case Stage.RETIRING if self._is_empty(bypass, wait, now):
                    self._enter(bypass, Stage.REMOVING, now)
                case Stage.REMOVING if self._is_gone(bypass, wait):
                    self._book.remove(bypass)
                    del self._waits[bypass]

    def _enter(self, bypass: Bypass, stage: Stage, now: float) -> None:
        was_installed = self._book.records[bypass].stage in ON_THE_SWITCHES
        self._book.set_stage(bypass, stage)
        wait = self._waits[bypass] = _Wait(now)
        if stage is Stage.INSTALLING:
            wait.entries = self._install(bypass, now, probed=False)
        elif stage is Stage.TESTING and bypass.path:
            wait.mark = token()
            self._observed.bypasses.watch(bypass, now)
        elif stage is Stage.READY:
            del self._waits[bypass]
            self.became_ready.add(bypass.arc)
        elif stage is Stage.REMOVING and was_installed:
            wait.entries = self._uninstall(bypass)

    def _install(self, bypass: Bypass, now: float, probed: bool = True) -> list[Entry]:
        entries = self.entries(bypass)
        if bypass.path and self._observed.settings.probes:
            self._ending_at[bypass.path[-1]] += 1
            entries.append(Entry(bypass.path[-1], BYPASS_END, CONTROLLER))
            if probed:
                self._observed.bypasses.watch(bypass, now)
        self._wanted.stage_entries(entries)
        return entries

    def _uninstall(self, bypass: Bypass) -> list[Entry]:
        entries = self.entries(bypass)
        self._wanted.stage_entries(entry._replace(body=None) for entry in entries)
        self._observed.bypasses.unwatch(bypass)
        if bypass.path and self._observed.settings.probes:
            self._ending_at[end := bypass.path[-1]] -= 1
            if not self._ending_at[end]:
                self._wanted.stage_entries([Entry(end, BYPASS_END, None)])
        return entries

    def _is_guarded(self) -> bool:
        self._wanted.update_guards({})
        return not (self._observed.unguarded() or self._observed.guard_refusal())

    def _are_shown(self, wait: _Wait) -> bool:
        """Whether the switches have shown the entries as they are wanted, or as gone."""
        observed = self._observed
        while wait.entries:
            switch, key, _ = wait.entries[-1]
            # Probes cannot be had from a switch that refuses their rule, and then none is awaited.
            is_excused = key == BYPASS_END and key in observed.tables.of[switch].refused
            if observed.may_hold_stray(switch, key) and not is_excused:
                return False
            wait.entries.pop()
        return True

    def _is_gone(self, bypass: Bypass, wait: _Wait) -> bool:
        if self._fits_the_network(bypass):
            return self._are_shown(wait)
        # The file has changed, so it is not known which entries it had.
        return all(map(self._observed.is_in_sync, self._network.switches))

    def _has_passed(self, bypass: Bypass, wait: _Wait, now: float) -> bool:
        probes = self._observed.bypasses
        if not bypass.path or probes.crossed(bypass, wait.mark):
            return True
        return not self._can_probe(bypass) and now >= wait.since + TIMER

    def _can_probe(self, bypass: Bypass) -> bool:
        table = self._observed.tables.of[bypass.path[-1]]
        return self._observed.bypasses.can_cross(bypass) and BYPASS_END not in table.refused

    def _is_empty(self, bypass: Bypass, wait: _Wait, now: float) -> bool:
        """Whether no rule leads to it any more, and its last packets have left it."""
        observed, switch = self._observed, bypass.arc[0]
        if not wait.mark or wait.entries:
            canary = observed.tables.of[switch].canary
            is_proved = canary.proved >= canary.changed or observed.why_timed(switch)
            has_labels = observed.tables.of[switch].may_hold_label(bypass.label(self._network))
            if has_labels or not is_proved or switch in observed.unreachable:
                return False
            wait.mark, wait.since, wait.entries = token(), now, []
        if observed.why_timed(switch) and now < wait.since + observed.time_to_take_effect(switch):
            return False
        if not (bypass.path and bypass.arc in self._book.in_use):
            return True
        observed.bypasses.hurry(bypass, wait.mark, now)
        is_overdue = now >= wait.since + observed.settings.timeout
        return is_overdue or self._has_passed(bypass, wait, now)
