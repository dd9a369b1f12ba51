"""The bypasses in force: the stage of each, its tag, and the flows whose rules lead to it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

from hitless.formats.circuit import matches_tag
from hitless.model.flow import Flow
from hitless.model.network import Arc, Network
from hitless.rollout.changes import Topic
from hitless.rollout.rules.bypasses import Bypass
from hitless.rollout.rules.entries import Rule
from hitless.rollout.state.guards import Guards


class Stage(Enum):
    GUARDING = "guarding"
    """Every switch must drop its tag at the edge, before any carries it."""
    INSTALLING = "installing"
    TESTING = "testing"
    """A probe must get through it."""
    READY = "ready"
    """Flows' rules may lead to it."""
    RETIRING = "retiring"
    """No flow is to use it, and its first switch has yet to show that none does."""
    REMOVING = "removing"
    """Its tag stays reserved until every switch has shown that its entries are gone."""


TRANSITIONS: Mapping[Stage, tuple[Stage, ...]] = {
    Stage.GUARDING: (Stage.INSTALLING, Stage.REMOVING),
    Stage.INSTALLING: (Stage.TESTING, Stage.REMOVING),
    Stage.TESTING: (Stage.READY, Stage.REMOVING),
    Stage.READY: (Stage.RETIRING,),
    Stage.RETIRING: (Stage.REMOVING, Stage.READY),
    Stage.REMOVING: (Stage.GUARDING,),
}
ON_THE_SWITCHES = Stage.INSTALLING, Stage.TESTING, Stage.READY, Stage.RETIRING


class StoredBypass(NamedTuple):
    bypass: Bypass
    stage: Stage
    failed_over: bool
    flows: tuple[str, ...]


@dataclass(slots=True)
class Record:
    stage: Stage = Stage.GUARDING
    failed_over: bool = False
    flows: dict[str, Rule] = field(default_factory=dict)
    """Those that are to use it, each with its rule on the first switch."""


class Bypasses:
    """Only `control/protection/` changes this."""

    def __init__(self, guards: Guards) -> None:
        self._guards = guards
        self.records: dict[Bypass, Record] = {}
        self.over: dict[Arc, dict[Bypass, None]] = {}
        self.of_flow: dict[str, dict[Arc, Bypass]] = {}
        self.tags: set[int] = set()
        self.in_use: set[Arc] = set()
        """The arcs whose bypasses may hold packets: from a failure until the last have left."""
        self.stage_changed = Topic[Bypass]()
        self._unsaved: dict[Bypass, None] = {}

    def __bool__(self) -> bool:
        return bool(self.records)

    def round(self, arc: Arc) -> list[Bypass]:
        """Those that lead round the arc, without the ones that serve only for U-turns."""
        return [bypass for bypass in self.over.get(arc, ()) if bypass.path]

    def u_turns_onto(self, name: str, onto: Arc, network: Network) -> list[Arc]:
        """The flow's arcs whose bypass, or a retiring one, comes in where `onto` goes out."""
        return [
            arc
            for arc, own in self.of_flow.get(name, {}).items()
            for bypass in self.round(arc)
            if bypass == own or self.records[bypass].stage is Stage.RETIRING
            if bypass.way_back(network) == onto
        ]

    def arcs_in_use(self) -> dict[str, list[Arc]]:
        """For each flow, the arcs of its bypasses that are in use."""
        found: dict[str, list[Arc]] = {}
        for bypass in (bypass for arc in sorted(self.in_use) for bypass in self.round(arc)):
            arcs = list(pairwise(bypass.path))
            for name in self.records[bypass].flows:
                found.setdefault(name, []).extend(arcs)
        return found

    def add(self, bypass: Bypass, record: Record) -> None:
        self.records[bypass], self._unsaved[bypass] = record, None
        self.over.setdefault(bypass.arc, {})[bypass] = None
        if bypass.tag:
            self.tags.add(bypass.tag)
            self._guards.count_tag(bypass.tag, 1)

    def remove(self, bypass: Bypass) -> None:
        del self.records[bypass], self.over[bypass.arc][bypass]
        self._unsaved[bypass] = None
        if bypass.tag:
            self.tags.remove(bypass.tag)
            self._guards.count_tag(bypass.tag, -1)

    def set_stage(self, bypass: Bypass, stage: Stage) -> None:
        record = self.records[bypass]
        if stage not in TRANSITIONS[record.stage]:
            raise RuntimeError(f"a bypass that is {record.stage.name} cannot become {stage.name}")
        record.stage, self._unsaved[bypass] = stage, None
        self.stage_changed.announce([bypass])

    def set_failed_over(self, bypass: Bypass, failed_over: bool) -> None:
        self.records[bypass].failed_over, self._unsaved[bypass] = failed_over, None

    def join(self, name: str, rule: Rule, bypass: Bypass) -> None:
        self.records[bypass].flows[name], self._unsaved[bypass] = rule, None
        self.of_flow.setdefault(name, {})[bypass.arc] = bypass

    def leave(self, name: str, arc: Arc) -> Rule:
        bypass = self.of_flow[name].pop(arc)
        if not self.of_flow[name]:
            del self.of_flow[name]
        self._unsaved[bypass] = None
        return self.records[bypass].flows.pop(name)

    def tags_matched_by(self, flow: Flow) -> list[int]:
        """Those that an ordinary flow asks for, as its VLAN."""
        asks_for_vlans = not flow.leg and any(name == "vlan_vid" for name, _, _ in flow.match)
        return [tag for tag in self.tags if matches_tag(flow, tag)] if asks_for_vlans else []

    # Saving

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved)

    def unsaved(self) -> dict[str, StoredBypass | None]:
        found: dict[str, StoredBypass | None] = {}
        for bypass in self._unsaved:
            stored = None
            if record := self.records.get(bypass):
                stored = StoredBypass(bypass, record.stage, record.failed_over, tuple(record.flows))
            found[json.dumps(bypass if bypass.first_group else bypass[:-1])] = stored
        return found

    def mark_saved(self) -> None:
        self._unsaved = {}
