"""The one writer of where each flow stands, and of which job holds it."""

from collections.abc import Mapping

from hitless.model.flow import Flow
from hitless.rollout.changes import Topic
from hitless.rollout.execute.footprints import Footprints
from hitless.rollout.execute.new_ends import moves_an_end
from hitless.rollout.execute.run import Run
from hitless.rollout.intent.services import Service
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.rules.flows import actions_of, rule_of
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.placement import TRANSITIONS, Placement, State
from hitless.rollout.state.wanted import WantedEntries


class Placements:
    def __init__(self, ledger: Ledger, observed: ObservedNetwork, wanted: WantedEntries) -> None:
        self._ledger, self._observed, self._wanted = ledger, observed, wanted
        self.holder: dict[str, Run] = {}
        """For each flow that is moving, its job."""
        self.changed = Topic[str]()
        """It names each flow whose place or goal may have changed."""
        self.came_to_rest = Topic[str]()
        """It names those of them that have left a job, or were found elsewhere."""
        self.deleted = Topic[str]()
        """It names each service that is gone. A new one may have its name at once."""

    # Questions

    def state(self, name: str) -> State:
        if name in self.holder:
            return State.MOVING
        placement = self._ledger.placement(name)
        return placement.state if placement else State.ABSENT

    def is_moving(self, name: str) -> bool:
        """Whether a job holds any direction of this flow's service."""
        service = self._ledger.services.get(name)
        return service is not None and not self.holder.keys().isdisjoint(service.directions)

    def footprints(self, now: float) -> Footprints:
        return Footprints(self._ledger, self._observed, self.holder, now)

    # Changes outside jobs

    def add(self, placement: Placement, service: Service) -> None:
        """Take up a flow that is new, stored or edited in the file."""
        self._ledger.services.grant(service)
        self._ledger.put(placement.flow.name, placement)
        self.changed.announce([placement.flow.name])
        if not placement.installed and self._ledger.leftovers.may_deliver(placement.flow):
            self._wanted.stop_removing(placement.flow)

    def restore(self, placement: Placement, service: Service) -> None:
        """As `add`, at start-up, when the switches may hold its rules already."""
        self.add(placement, service)
        if placement.installed:
            self._wanted.stage_flow(placement.flow, placement, ())
        elif not self._ledger.leftovers.may_divert(placement.flow):
            self._wanted.spare(placement.flow)

    def relocate(self, flow: Flow) -> None:
        """Book a flow on the path where the switches were found to carry it."""
        old = self._ledger.placement(flow.name)
        assert old is not None
        used = actions_of(old.flow, self._ledger.network, old.unconfirmed)
        self._wanted.stage_flow(flow, Placement(flow), used)
        self._put(flow.name, Placement(flow))

    def withdraw(self, name: str, has_rules: bool = True) -> list[str]:
        """Forget a pending flow. Returns the faulty switches that may keep a rule of it."""
        switches = self._retire(name) if has_rules else []
        self._put(name, None)
        return switches

    # Jobs

    def hand_over(self, run: Run) -> None:
        for name, change in run.schedule.changes.items():
            self._check(name, State.MOVING)
            self.holder[name] = run
            self._ledger.head_for(name, new := change.after, run.detours.get(name, ()))
            if new and new.leg and not new.same_traffic(self._ledger.flows[name]):
                self._ledger.new_ends[name] = new
                self._ledger.guards.count_tag(new.leg.tag, 1)
        self.changed.announce(run.schedule.changes)

    def take_back(self, run: Run, placements: Mapping[str, Placement | None]) -> None:
        """These flows leave their job. None deletes one, and the rest of its service with it."""
        ledger, gone = self._ledger, []
        for name in placements.keys() & ledger.new_ends.keys():
            self._settle_ends(name, placements[name])
        for name, placement in placements.items():
            is_replaced = moves_an_end(ledger.flows.get(name), run.schedule.changes[name].after)
            if placement is None and (run.request.is_own or is_replaced):
                placement = Placement(ledger.flows[name], installed=False)  # It starts afresh.
            if placement is None:
                gone += ledger.together([name])
                run.deferred.update(self._retire(name))
            elif not run.request.is_own:
                self._grant(run, placement.flow)
            self._put(name, placement)
        for name in gone:
            if name in ledger.pending and name not in placements:
                run.deferred.update(self.withdraw(name))

    def _grant(self, run: Run, flow: Flow) -> None:
        """What a user asked for is in force once the flow has arrived, or has its new terms."""
        services, change = self._ledger.services, run.schedule.changes[flow.name]
        old = services[flow.name]
        has_new_terms = change.before and flow != change.before.on(flow.path)
        if flow.name == old.name and change.after and (flow == change.after or has_new_terms):
            new = Service.of(change.after)
            services.grant(new if run.request.gives_home(change) else new.at_home(old.home))

    def _put(self, name: str, placement: Placement | None) -> None:
        ledger = self._ledger
        self._check(name, placement.state if placement else State.ABSENT)
        if name in ledger.pending and (placement is None or placement.installed):
            self._wanted.stop_sparing(ledger.flows[name])
        ledger.put(name, placement)
        if placement is None and ledger.flows.keys().isdisjoint(ledger.services[name].directions):
            self.deleted.announce([ledger.services[name].name])
            ledger.services.forget(ledger.services[name])
        self.holder.pop(name, None)
        ledger.head_for(name, None)
        self.came_to_rest.announce([name])
        self.changed.announce([name])

    def _settle_ends(self, name: str, placement: Placement | None) -> None:
        """A circuit that was being given new ends is left with those of its placement."""
        ledger = self._ledger
        old, new = ledger.flows[name], ledger.new_ends.pop(name)
        assert new.leg is not None
        if not moves_an_end(old, new):
            self._keep_one_way_in(old, new, placement)
        elif placement and placement.flow.same_traffic(new):
            self._wanted.stop_sparing(old)
            ledger.leftovers.retire(old, (), self._observed)
            ledger.put(name, None)
            ledger.services.grant(Service.of(placement.flow))
        else:
            ledger.leftovers.retire(new, (), self._observed)
            self._wanted.stop_removing(old)
        ledger.guards.count_tag(new.leg.tag, -1)

    def _keep_one_way_in(self, old: Flow, new: Flow, placement: Placement | None) -> None:
        first = old.ends[0]
        kept = {rule_of(placement.flow, first)} if placement else set()
        for rule in {rule_of(old, first), rule_of(new, first)} - kept:
            self._wanted.stage(first, rule, None)
        if placement:
            self._wanted.stage_flow(placement.flow, placement, ())

    def _check(self, name: str, new: State) -> None:
        old = self.state(name)
        is_relocated = old is new is State.INSTALLED
        if new not in TRANSITIONS[old] and not is_relocated:
            raise RuntimeError(f"a flow that is {old.name} cannot become {new.name}")

    def _retire(self, name: str) -> list[str]:
        """Note where a flow that goes may leave rules. Returns the switches that are faulty."""
        placement, observed = self._ledger.placement(name), self._observed
        assert placement is not None
        flow, installed, unconfirmed = placement
        used = actions_of(flow, observed.network, unconfirmed) if installed else {}
        switches = self._ledger.leftovers.retire(flow, used, observed)
        return [switch for switch in switches if observed.fault_of(switch)]
