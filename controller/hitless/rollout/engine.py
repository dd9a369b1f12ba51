"""The controller without its sockets, its clock and its journal.

Its owner passes each event to `handle`, and then calls `ready` to learn what to do. If that has
something to save, the owner writes it and calls `saved`. Rules are sent only after that, so the
journal is never behind the switches.

Events may come in while the journal is being written. So none changes a flow, a job or a drain.
Those change in `ready` and `saved` alone.
"""

from collections.abc import Callable
from math import inf
from typing import Protocol

from hitless.model.scenario import Scenario
from hitless.rollout import events
from hitless.rollout.changes import News
from hitless.rollout.control.adoption import Adoption
from hitless.rollout.control.fault_history import FaultHistory
from hitless.rollout.control.healing.healer import Healer
from hitless.rollout.control.homing import Homing
from hitless.rollout.control.installer import Installer
from hitless.rollout.control.launch import Launcher
from hitless.rollout.control.maintenance.scheduler import Scheduler
from hitless.rollout.control.orders import Orders
from hitless.rollout.control.outages import Outages
from hitless.rollout.control.policing import Policing
from hitless.rollout.control.protection.protector import Protector
from hitless.rollout.control.queue import Queue
from hitless.rollout.counters.counters import Counters
from hitless.rollout.counters.rates import Rates
from hitless.rollout.events import Event, Ready
from hitless.rollout.execute.runner import Runner
from hitless.rollout.history import Happening
from hitless.rollout.intent.jobs import Request
from hitless.rollout.internal_errors import InternalErrors
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observer import Observer
from hitless.rollout.plan.admission import once_taken_off
from hitless.rollout.plan.returns import Returns
from hitless.rollout.records import Batch, Records, Stored, merged
from hitless.rollout.recovery.file_changes import check_reload
from hitless.rollout.recovery.recovery import Recovery
from hitless.rollout.settings import RETRY, Settings
from hitless.rollout.state.constraints import Constraints
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.wanted import WantedEntries
from hitless.rollout.work import Compute

_ADOPTING = "following the flows that were found"


class _Part(Protocol):
    """Something that compares what is wanted with what is observed, and acts on the difference."""

    @property
    def wake_at(self) -> float: ...

    def look(self, now: float) -> list[Compute] | None: ...


class Engine:
    def __init__(
        self,
        scenario: Scenario,
        stored: Stored,
        settings: Settings,
        observer: Observer,
        now: float,
        epoch: float = 0.0,
        replacing: "Engine | None" = None,
        stopwatch: Callable[[], float] = lambda: 0.0,
    ) -> None:
        """Start from what the journal holds. Raises ScenarioError if the file does not fit that.

        `replacing` is the engine in force, if this one is for a reloaded file. The `stopwatch`
        only times planning, for the records.
        """
        self.settings, self.observer = settings, observer
        self.ledger: Ledger = Ledger(scenario.network)
        ledger = self.ledger
        self.observed = observed = ObservedNetwork(scenario.network, settings, observer, now)
        self.records = records = Records(ledger, observer, epoch, stored)
        self.errors = errors = InternalErrors()
        self.wanted = wanted = WantedEntries(ledger, observed)
        self.rates: Rates = Rates(ledger, replacing.rates if replacing else None)
        self.runner = runner = Runner(ledger, observed, records, wanted, errors, self.rates)
        self.placements = placements = runner.placements
        self.counters = Counters(ledger, observed, self.rates, placements.holder.__contains__)
        self.policing = Policing(ledger, observed, wanted, runner, self.rates)
        self.protector = protector = Protector(ledger, observed, wanted, runner, errors, now)
        self.launcher = launcher = Launcher(
            ledger, observed, records, runner, self.rates, protector
        )
        self.queue = queue = Queue(ledger, observed, records, runner, launcher, observer, stopwatch)
        self.healer = Healer(ledger, observed, records, runner, launcher, queue, errors, stopwatch)
        is_spoken_for = self.healer.is_about_to_heal
        self.installer = Installer(ledger, observed, runner, launcher, errors, is_spoken_for)
        self.adoption = Adoption(ledger, observed, records, runner, queue, now)
        self.scheduler = Scheduler(ledger, observed, records, runner, queue)
        self.homing: Homing = Homing(
            ledger, observed, records, runner, queue, replacing.homing if replacing else None
        )
        self.fault_history = FaultHistory(ledger, observed, records)
        self.outages: Outages = Outages(
            ledger, observed, records, runner, replacing.outages if replacing else None
        )
        if replacing:
            check_reload(replacing.ledger, replacing.observed, replacing.runner, scenario.network)
            observed.inherit(replacing.observed, now)
        recovery = Recovery(ledger, observed, records, runner, protector, now)
        found = recovery.recover(scenario, stored, replacing.ledger.network if replacing else None)
        self.file_changes = found.to_save
        """What the file changes in the journal. The owner writes it before the first step."""
        self.former_dpids = found.former_dpids
        """The switches that have left the file, and may still hold our rules."""
        self.orders = Orders(ledger, records, runner, queue, self.former_dpids)
        for job in found.queue:
            self.queue.add(job)
        # These rules are in the journal already. If they waited for a save that fails, the
        # switches would lose them meanwhile.
        self._publish()
        self._retry_at = -inf
        self._to_note: list[Happening] = []
        self._network_news, self._link_news = News(*observed.topics), News(observed.links.changed)
        self._has_rules_to_send = False

    # Events

    def handle(self, event: Event, now: float) -> bool:
        """False if the event calls for no step before the one that is due anyway."""
        observed = self.observed
        match event:
            case events.ProbeReturned(switch, port, token, version):
                return observed.probe_returned(token, (switch, port), version, now)
            case events.Written(switch, token, errors):
                observed.written(switch, token, errors, now)
            case events.TableListed(switch, token, listing):
                observed.table_read(switch, token, listing, now)
            case events.Connected(switch, ports):
                observed.connected(switch, ports, now)
            case events.Disconnected(switch):
                observed.disconnected(switch, now)
            case events.PortChanged(switch, port, up):
                observed.port_changed(switch, port, up, now)
            case events.PortsListed(switch, ports):
                observed.ports_listed(switch, ports, now)
            case events.PortCounted(switch, port, received_bytes):
                observed.probes.counted((switch, port), received_bytes, now)
            case events.RulesCounted(switch, token, counts):
                wake_at = self.counters.wake_at
                self.counters.counted(switch, token, counts, now)
                return bool(self._network_news) or self.counters.wake_at < wake_at
            case events.MetersCounted(switch, counts):
                self.counters.meters[switch].update(counts)
                return False
            case events.Trace(flows):
                self.counters.trace(flows, now)
            case events.Planned(name, result):
                self.queue.planned(name, result, now)
                self.healer.planned(name, result)
                self.scheduler.rechecks.planned(name, result)
            case events.Noted(what):
                self._to_note.append(what)
            case events.TablesWanted(switches):
                observed.read_again(switches)
            case events.MtusWanted(switch):
                observed.sizing.wake(switch, now)
            case events.ClockSet(epoch):
                self.records.set_clock(epoch)
            case events.Stopping():
                self.wanted.drop_neighbour_rules()
            case _:
                self.orders.waiting.append(event)
        return True

    # Steps

    def ready(self, now: float) -> Ready:
        """Compare what is wanted with what is observed, and do a bounded amount about it."""
        self._notice_first_listings(now)
        # Rules that have just been saved go out at once, unless the network has changed since.
        only_sends = self._has_rules_to_send and not self._network_news
        self._has_rules_to_send = False
        to_plan = [] if only_sends else self._act(now)
        to_save = self._gather_changes(now)
        self._notice_first_listings(now)
        to_send = [*self.counters.poll(now), *self.observed.poll(now)]
        news, answers = self.records.take_news(), self.orders.take_answers()
        wake_at = now if only_sends or to_save else self._wake_at(now)
        return Ready(to_save, to_send, to_plan, news, answers, wake_at)

    def saved(self, now: float) -> None:
        """The last step's batch is in the journal."""
        may_be_stale = self.records.journal_fault or self._link_news
        with self.errors.contained("going on after a save", now):
            self.records.saved()
            if may_be_stale:
                self.runner.release_endangered(now)
            if not self.records.has_unsaved:
                self._has_rules_to_send = self._publish() and not may_be_stale
        self.orders.carry_out()

    def not_saved(self, why: str, now: float) -> None:
        """It is not. Nothing moves until it is, and the orders in it are refused."""
        self.records.fail(why)
        self.orders.refuse(why)
        self._retry_at = now + RETRY

    def probe_only(self, why: str, now: float) -> Ready:
        """In place of `ready`, once nothing may be changed any more: only test the links."""
        self.records.fail(why)
        probes = self.observed.probes
        return Ready(None, [*probes.poll(now)], [], self.records.take_news(), [], probes.wake_at)

    @property
    def _is_saved(self) -> bool:
        """Whether the tables want what the ledger says, so that more may be decided."""
        return not (self.records.journal_fault or self.wanted.has_staged)

    def _publish(self) -> bool:
        """Let the tables have the rules of the steps that are saved. True if there were any."""
        has_rules = self.wanted.publish()
        self.runner.rounds_sent()
        self.ledger.leftovers.review(self.observed)
        self.ledger.borrowed_ids.review(self.observed)
        return has_rules

    def _parts(self, now: float) -> dict[str, _Part]:
        """Those that may act now, in their order, by what each does.

        When a link fails, the protector keeps flows on their bypasses, the runner stops the jobs
        that were heading onto it, and with `--heal` the healer gives flows other paths.
        """
        if not self._is_saved:
            return {}
        if self.adoption.holds_up(now):
            return {_ADOPTING: self.adoption}
        return {
            _ADOPTING: self.adoption,
            "noting faults": self.fault_history,
            "noting outages": self.outages,
            "policing": self.policing,
            "protecting": self.protector,
            "moving flows": self.runner,
            "healing": self.healer,
            "keeping windows": self.scheduler,
            "going home": self.homing,
            "starting requests": self.queue,
            "installing": self.installer,
        }

    def _act(self, now: float) -> list[Compute]:
        to_plan: list[Compute] = []
        self._network_news.take()
        self.runner.notice()
        while self._to_note:
            self.records.history.note(self._to_note.pop(0), now)
        for work, part in self._parts(now).items():
            if now >= self.errors.retry_at(work):
                try:
                    to_plan += part.look(now) or ()
                except Exception as error:
                    self.errors.note(work, error, now)
        can_write = not self.records.journal_fault
        only_prepares = can_write and self.runner.only_prepares and not self.runner.stalled
        self.observed.put_off_proofs(only_prepares, now)
        self.observed.tables.expect_more(only_prepares or (can_write and self.healer.has_backlog))
        return to_plan

    def _gather_changes(self, now: float) -> Batch | None:
        """All that has changed, unless none of it needs the journal."""
        fault = self.records.journal_fault
        if fault and now < self._retry_at and not self.orders.waiting:
            return None
        if self._link_news.take() and fault:
            with self.errors.contained("waiting for the journal", now):
                self.runner.release_endangered(now)
        batch = merged([self.records.to_save(), *self.orders.stage(now)])
        if batch or fault:
            return batch or Batch()  # Only a write shows that the journal works again.
        self.saved(now)
        self._has_rules_to_send = False  # They go out with this very step.
        return None

    def _notice_first_listings(self, now: float) -> None:
        """Look at the tables that have been read for the first time, before any is written."""
        listings = self.observed.take_first_listings()
        self.wanted.update_guards(listings)
        if listings:
            self.policing.notice(listings, now)
        self.adoption.notice(listings, self._is_saved)

    def _wake_at(self, now: float) -> float:
        times = [self.observed.wake_at, self.counters.wake_at]
        if self.records.journal_fault:
            times.append(self._retry_at)
        elif self.records.has_unsaved or self.wanted.has_staged:
            times.append(now)
        if self.orders.waiting:
            times.append(now)
        for work, part in self._parts(now).items():
            if (wake_at := part.wake_at) < inf:
                times.append(max(wake_at, self.errors.retry_at(work)))
        return min(times)

    # Questions

    def is_planning(self, name: str) -> bool:
        parts = self.queue, self.healer, self.scheduler.rechecks
        return any(part.is_planning(name) for part in parts)

    def constraints(self, now: float) -> Constraints:
        return Constraints(self.ledger, self.observed, now)

    def returns(self, now: float) -> Returns:
        return Returns(self.ledger, self.constraints(now))

    def at_rest(self, request: Request) -> Ledger:
        """The ledger against which to preview the request."""
        return once_taken_off(request, self.runner.at_rest())
