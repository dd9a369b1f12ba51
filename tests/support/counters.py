"""How the switches of a `World` answer requests for their counters."""

from functools import partial

from hitless.lab.counts import NO_COUNT
from hitless.rollout import events
from hitless.rollout.counters.readings import CountRules, MeterCount, RuleCount
from hitless.rollout.rules.entries import Meter


class Counters:
    """A part of a `World`. A switch answers if it has `counts`."""

    def send(self, commands):
        for command in commands:
            if isinstance(command, CountRules):
                self.after(self.hop(), partial(self._count, command))
        super().send(commands)

    def _count(self, request):
        name, switch = request.switch, self.switches[request.switch]
        if switch.hung or not (switch.powered and switch.counts):
            return
        if request.meters:
            numbers = [key.number for key in switch.accepted if isinstance(key, Meter)]
            meters = switch.counts.of_meters(numbers, self.now).items()
            counts = {Meter(n): None if NO_COUNT in own else MeterCount(*own) for n, own in meters}
            self.tell(name, switch.connection, events.MetersCounted(name, counts))
        held = (rule for rule in dict.fromkeys(request.rules) if rule in switch.accepted)
        counts = [
            RuleCount(r, switch.accepted[r], *map(_known, switch.counts.of_rule(r, self.now)))
            for r in held
        ]
        self.tell(name, switch.connection, events.RulesCounted(name, request.token, counts))


def _known(count):
    return None if count == NO_COUNT else count
