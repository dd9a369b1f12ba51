"""Bugs to plant in the engine, each of which the tests must catch."""

from dataclasses import replace

from hitless.planning.protection.bypass_plan import BypassPlan
from hitless.rollout.control.healing.affected import Affected
from hitless.rollout.control.healing.healer import Healer
from hitless.rollout.control.outages import Outages
from hitless.rollout.control.protection import protector
from hitless.rollout.control.protection.failover import Failover
from hitless.rollout.control.protection.lifecycle import Lifecycle
from hitless.rollout.execute import after_round, rulings
from hitless.rollout.execute.before_round import Checking
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.intent.jobs import Position
from hitless.rollout.observed.tables.canary import Canary
from hitless.rollout.observed.tables.table import Table
from hitless.rollout.state.delivery import Deliveries, Delivery, Verdict
from hitless.rollout.state.guards import Guards
from hitless.rollout.state.ledger import Ledger
from hitless.rollout.state.leftovers import Leftovers
from hitless.store import rows


def ignore_errors():
    read_nothing_back()  # That alone would find the rules missing.
    real = Table.acknowledged
    Table.acknowledged = lambda table, write, errors, now: real(table, write, {}, now)


def journal_a_round_late():
    real = rows.progress_text

    def text(job):
        number, undoing = job.position
        return real(replace(job, position=Position(min(number, max(0, number - 1)), undoing)))

    rows.progress_text = text


def believe_any_canary():
    real = Canary.showed
    Canary.showed = lambda canary, version, now: real(canary, canary._written, now)


def send_no_markers():
    CompiledSchedule.branches = lambda schedule, position: []


def send_only_plain_probes():
    after_round.markers_for = lambda *_: []


def check_no_link():
    Checking._is_checked = lambda *_: True


def undo_onto_anything():
    rulings.undo_would_harm = lambda *_: None


def heal_only_once():
    real = Healer._find_way
    Healer._find_way = lambda healer, name, case, step: (
        case.searched_at < 0 and real(healer, name, case, step)
    )


def heal_only_on_port_status():
    real = Affected.why
    Affected.why = lambda affected, name: (why := real(affected, name)) and "is down" in why and why


def call_every_flow_delivered():
    Deliveries._along = lambda _, flow, path: Verdict(Delivery.DELIVERED, None, path)


def free_tags_at_once():
    Leftovers.retire = lambda *_: []


def read_nothing_back():
    Table.has_listed = lambda *_: True


def guard_nothing():
    Guards._rules = lambda *_: ()


def bypass_without_room():
    BypassPlan._spare = lambda *_: 10**12
    protector.verify_failure = lambda *_: None


def leave_silent_links_to_the_groups():
    Failover._set_groups = lambda *_, **__: None


def retire_no_bypass():
    Lifecycle.retire = lambda *_: None


def forget_partners():
    Ledger.partners = lambda *_: {}


def record_no_outage():
    Outages._note_down = lambda *_: None
