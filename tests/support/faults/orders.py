"""What the customers have ordered, and so what they send. Nothing here asks the controller."""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import inf

from hitless.model.circuit import End, Leg
from hitless.model.flow import Flow
from hitless.model.match import CIRCUIT_PRIORITY
from hitless.model.path_rules import NO_RULES

MEGABIT = 10**6


@dataclass(eq=False)
class Order:
    name: str
    spec: dict | None
    """As in a scenario file. None is for a flow that should not exist."""
    sent_at: float = -inf
    ended_at: float = inf
    is_in_doubt: bool = True
    """It is under way, or nobody has been told what became of it."""


def services_in(file):
    return file["flows"] | file.get("circuits", {})


def ends_in(spec):
    return [End(**end) for end in spec.get("ends", ())]


class Orders:
    """For each flow or circuit, the orders that may be in force. At rest there is just one."""

    def __init__(self, world, file):
        self._world, self._plane = world, world.plane
        self.possible = defaultdict(list)
        self.far_ends = defaultdict(set)
        """For each end that a circuit has ever had, the ends that it may lead to."""
        self._interruptions = defaultdict(list)
        for name, spec in services_in(file).items():
            self.possible[name] = [Order(name, spec, ended_at=-inf, is_in_doubt=False)]
            self._send(name)

    # What is known

    def specs(self, name):
        return [order.spec for order in self.possible[name] if order.spec]

    def spec(self, name):
        """The one that is in force, if there is no doubt about that."""
        first, *others = [order.spec for order in self.possible[name]] or [None]
        return first if all(spec == first for spec in others) else None

    def most_demand(self, flow):
        return max(spec["demand"] for spec in self.specs(service_of(flow))) * MEGABIT

    def directions(self, name):
        flow = self._plane.watched.get(name)
        return [flow.name, flow.reverse_name] if flow and flow.leg else [name] * bool(flow)

    def may_be_absent(self, name):
        return any(order.spec is None for order in self.possible[name])

    def was_interrupted(self, name, at):
        """Whether an order that takes the flow off the switches was under way then."""
        return any(own.sent_at <= at <= own.ended_at for own in self._interruptions[name])

    # Changes

    def begin(self, name, spec):
        order, known = Order(name, spec, self._world.now), self.possible[name]
        if not known:
            known.append(Order(name, None, ended_at=-inf, is_in_doubt=False))
        if spec is None or any(ends_in(spec) != ends_in(old) for old in self.specs(name)):
            self._interruptions[name].append(order)
        known.append(order)
        self._send(name)
        return order

    def end(self, order, is_done, keeps_its_turn=True):
        """`is_done` is None if that is not known. A reload does not wait for earlier requests."""
        now, known = self._world.now, self.possible[order.name]
        order.ended_at, order.is_in_doubt = now, is_done is None

        def is_replaced(other):
            if other.is_in_doubt:
                return keeps_its_turn and other.sent_at < order.sent_at and other.ended_at <= now
            return other.ended_at < now

        if is_done:
            known[:] = [other for other in known if not is_replaced(other)]
        elif is_done is not None and order in known:
            known.remove(order)
        self._send(order.name)

    def resolve(self, name, fitting):
        """Nothing is under way, and these are the possible orders that the controller shows."""
        for order in self.possible[name]:
            if order.is_in_doubt:
                order.ended_at, order.is_in_doubt = self._world.now, False
        self.possible[name] = fitting
        self._send(name)

    # Traffic

    def follow_moved_ends(self):
        """While a circuit's end is being moved, its customer sends between the ends that work."""
        for name in {service_of(self._plane.watched[own]) for own in self._plane.leaving}:
            self._send(name)

    def _send(self, name):
        """Have the plane carry the least that the customer may be sending."""
        plane, specs = self._plane, self.specs(name)
        choices = [self._flows(name, spec) for spec in specs]
        for flow in (flow for flows in choices for flow in flows if flow.leg):
            self.far_ends[flow.leg.ingress].add(flow.leg.egress)
        old = [plane.watched[own] for own in self.directions(name)]
        is_moving_an_end = len({flows[0].leg for flows in choices}) > 1
        if is_moving_an_end:
            choices.sort(key=lambda flows: -sum(map(plane.would_arrive, flows)))
        new = choices[0] if choices else []
        if not (old and new and old[0].leg == new[0].leg):
            self._replace(old, new)
        is_deleting = any(o.spec is None and o.is_in_doubt for o in self.possible[name])
        for flow in new:
            plane.set_demand(flow.name, min(spec["demand"] for spec in specs) * MEGABIT)
            if is_deleting or is_moving_an_end:
                plane.leaving.add(flow.name)
            elif flow.name in plane.leaving:
                plane.leaving.remove(flow.name)
                if flow.name not in plane.arriving:
                    plane.restarting.add(flow.name)

    def _replace(self, old, new):
        """A deleted namesake's first rule may remain. The flow then counts once it arrives."""
        for flow in old:
            self._plane.unwatch(flow)
        for flow in new:
            if self._plane.walk(*self._plane.start_of(flow)):
                self._plane.restarting.add(flow.name)
            self._plane.watch(flow)

    def _flows(self, name, spec):
        listed = self._world.scenario.flows.get(name)
        if "ends" not in spec:
            return [replace(listed, demand=0)]
        rules, leg = listed.path_rules if listed else NO_RULES, Leg(name, False, *ends_in(spec), 0)
        flow = Flow(name, 0, (), "", "", (), False, CIRCUIT_PRIORITY, rules, leg)
        return [flow, flow.other_way()]


def service_of(flow):
    return flow.leg.circuit if flow.leg else flow.name
