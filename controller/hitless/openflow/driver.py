"""Stepping the engine, and doing all its I/O: the journal, the switches and the workers."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

from hitless.model.errors import NotLeading, Unavailable
from hitless.openflow import framework, rules
from hitless.openflow.channel import Channel
from hitless.openflow.probe_frames import frame_of
from hitless.openflow.workers import Workers
from hitless.planning.paths.drains import Proposal
from hitless.rollout.control.queue import MAX_QUEUE
from hitless.rollout.counters.readings import CountRules
from hitless.rollout.engine import Engine
from hitless.rollout.events import ClockSet, Event, Order, Planned, Ready
from hitless.rollout.intent.jobs import ENDED, Job
from hitless.rollout.observed.network import SwitchCommand
from hitless.rollout.observed.probing.bypass_probes import BypassProbe
from hitless.rollout.observed.probing.markers import Marker
from hitless.rollout.observed.probing.pacing import Probe
from hitless.rollout.observed.probing.probes import CountPort
from hitless.rollout.observed.tables.requests import Read, Write
from hitless.rollout.work import Compute

if TYPE_CHECKING:
    from hitless.openflow.controller import Controller

_UNANSWERED = object()
_LONGEST_SAVE = 120.0
_LONG_STEP = 0.008
_CLOCK_STEP = 0.5
"""Reading two clocks takes a moment, so a smaller difference may be no step."""


class Driver:
    def __init__(self, controller: "Controller") -> None:
        self._controller = controller
        self.stepping = framework.Semaphore(1)
        """Held from a step until its batch is saved, as events go on during that write."""
        self._timer, self._woken = framework.Signal(), False
        self._busy_since = inf
        self._askers: dict[Order, framework.Signal] = {}
        self._answers: dict[Order, object] = {}
        self._waiters: dict[str, set[framework.Signal]] = {}
        self._latest: dict[str, Job] = {}
        # Making room for heals has a process of its own, so that it waits for no reroute's plan.
        self._planners, self._healers = Workers(3, 2 * MAX_QUEUE), Workers(1, 2)
        self._computing: dict[str, Any] = {}

    # In

    def tell(self, event: Event) -> None:
        if self._controller.engine.handle(event, time.monotonic()):
            self.step_soon()

    def ask(self, order: Order) -> object:
        """Give the engine an order, and wait until that is saved. Raises its refusal."""
        if not self._controller.leads:
            raise NotLeading(self._controller.why_not_leading)
        signal = self._askers[order] = framework.Signal()
        self.tell(order)
        deadline = time.monotonic() + _LONGEST_SAVE
        while (answer := self._answers.pop(order, _UNANSWERED)) is _UNANSWERED:
            if time.monotonic() >= deadline:
                del self._askers[order]
                raise Unavailable("the request may or may not have been stored. Look at status")
            signal.wait(1.0)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def pass_on_answers(self, engine: Engine) -> None:
        """Those of an engine that is about to be replaced, so that no order is given twice."""
        for order, answer in engine.orders.take_answers():
            self._answer(order, answer)

    def engine_replaced(self, engine: Engine | None) -> None:
        """Orders that the old engine had not come to go to the new one, if there is one."""
        self._stop_computing(list(self._computing))
        for order in list(self._askers):
            if engine:
                engine.handle(order, time.monotonic())
            else:
                self._answer(order, NotLeading(self._controller.why_not_leading))
        for signals in self._waiters.values():
            for signal in signals:
                signal.send()
        self.step_soon()

    # Stepping

    def step_soon(self) -> None:
        """Step once for all the events that are ready now, as a round's replies come together."""
        self._woken = True
        self._timer.send()

    def run(self) -> None:
        """For ever: step the engine after events, and when it asks."""
        while True:
            with self.stepping:
                self._woken, wake_at, self._busy_since = False, inf, time.monotonic()
                if self._controller.has_engine:
                    engine = self._controller.engine
                    with engine.errors.contained("a step of the engine", time.monotonic()):
                        wake_at = self._step(engine)
            self._give_way_if_long()
            self._timer.wait(min(-inf if self._woken else wake_at - time.monotonic(), 1))

    def _give_way_if_long(self) -> None:
        """The long parts of a large job must not add up to one pause of the event loop."""
        if time.monotonic() > self._busy_since + _LONG_STEP:
            framework.give_way()
            self._busy_since = time.monotonic()

    def _step(self, engine: Engine) -> float:
        """Returns when to do it again."""
        controller, epoch = self._controller, time.time() - time.monotonic()
        if abs(epoch - engine.records.epoch) > _CLOCK_STEP:
            engine.handle(ClockSet(epoch), time.monotonic())
        if not controller.leads:
            self.pass_on_answers(engine)
            for order in list(self._askers):
                self._answer(order, NotLeading(controller.why_not_leading))
            ready = engine.probe_only(controller.why_not_leading, time.monotonic())
        else:
            ready = engine.ready(time.monotonic())
        self._carry_out(ready, engine)
        if ready.to_save is None:
            return ready.wake_at
        self._give_way_if_long()
        try:
            controller.journal.write(ready.to_save, framework.give_way)
        except Exception as error:
            why = str(error) if isinstance(error, Unavailable) else f"internal error: {error!r}"
            engine.not_saved(why, time.monotonic())
        else:
            engine.saved(time.monotonic())
        return -inf

    def _carry_out(self, ready: Ready, engine: Engine) -> None:
        probes: dict[Channel, list[bytes]] = {}
        for command in ready.to_send:
            try:
                self._send(command, probes)
            except Exception as error:
                engine.errors.note(f"sending to {command.switch}", error, time.monotonic())
        for channel, messages in probes.items():
            channel.offer(b"".join(messages))
        self._stop_computing([name for name in self._computing if not engine.is_planning(name)])
        for compute in ready.to_plan:
            self._stop_computing([compute.name])
            self._computing[compute.name] = framework.spawn(self._compute, compute)
        for order, answer in ready.answers:
            self._answer(order, answer)
        for name, job in ready.news.items():
            for signal in self._waiters.get(name, ()):
                self._latest[name] = job  # Once it has ended, it would have to be read from disk.
                signal.send()

    def _send(
        self, command: SwitchCommand | CountRules, probes: dict[Channel, list[bytes]]
    ) -> None:
        """Probes are only gathered, to be sent in one write to each switch."""
        dpid = self._controller.scenario.network.switches[command.switch].dpid
        if not (channel := self._controller.channel(dpid)):
            return
        match command:
            case Probe() | BypassProbe() | Marker():
                message = rules.packet_out(command.port, frame_of(command))
                probes.setdefault(channel, []).append(message)
            case Write():
                channel.write(command)
            case Read():
                channel.read(command)
            case CountRules():
                channel.count_rules(command)
            case CountPort():
                channel.count(command.port)

    def _answer(self, order: Order, answer: object) -> None:
        if signal := self._askers.pop(order, None):
            self._answers[order] = answer
            signal.send()

    # Planning

    def _compute(self, compute: Compute) -> None:
        result: object
        try:
            result = (self._healers if compute.urgent else self._planners).run(compute.task)
            if isinstance(result, Proposal):
                result = framework.in_thread(partial(_or_error, compute.finish, result))
        except Exception as error:
            result = error
        if self._computing.get(compute.name) is framework.current():
            del self._computing[compute.name]
            self.tell(Planned(compute.name, result))

    def _stop_computing(self, names: Iterable[str]) -> None:
        for name in names:
            if (thread := self._computing.pop(name, None)) is not None:
                framework.spawn(thread.kill)

    def stop(self) -> None:
        """Whatever is being planned stays queued, and is planned again after a restart."""
        self._planners.stop()
        self._healers.stop()

    # Out

    def _record(self, name: str) -> Job | None:
        return self._controller.engine.records.get(name) or self._controller.journal.fetch(name)

    def wait(self, job: Job, until: Callable[[Job], bool], seconds: float) -> Job:
        """The job's record once the condition holds, or as it is when the time or term is up."""
        name, deadline, signal = job.id, time.monotonic() + seconds, framework.Signal()
        self._waiters.setdefault(name, set()).add(signal)
        try:
            while time.monotonic() < deadline:
                with self.stepping:
                    if (latest := self._latest.get(name)) and latest.state in ENDED:
                        return latest
                    if not self._controller.leads:
                        break
                    job = self._record(name) or job
                    if until(job):
                        break
                signal.wait(min(1.0, deadline - time.monotonic()))
        except Unavailable:
            pass  # It has been accepted, so its record is a truer answer than an error.
        finally:
            self._waiters[name].discard(signal)
            if not self._waiters[name]:
                del self._waiters[name]
                self._latest.pop(name, None)
        return job


def _or_error(finish: Callable[[Proposal], object], proposal: Proposal) -> object:
    try:
        return finish(proposal)
    except Exception as error:
        return error
