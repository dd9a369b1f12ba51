"""Bugs to plant in the engine, each of which the seeded fault runs must catch."""

from dataclasses import replace

from hitless.rollout.control.heal_paths import HealPaths
from hitless.rollout.control.healer import Healer
from hitless.rollout.execute import runner
from hitless.rollout.execute.schedule import CompiledSchedule
from hitless.rollout.execute.stages import Checking
from hitless.rollout.jobs import Position
from hitless.rollout.observed.canary import Canary
from hitless.rollout.observed.network import ObservedNetwork
from hitless.rollout.observed.table import Table
from hitless.rollout.rules.isolation import IsolationRules
from hitless.rollout.state.leftovers import Leftovers
from hitless.store import rows


def ignore_errors():
    read_nothing_back()  # That alone would find the rules missing.
    real = Table.written
    Table.written = lambda table, token, errors, *rest: real(table, token, {}, *rest)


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


def check_no_link():
    Checking._is_checked = lambda *_: True


def undo_onto_anything():
    runner.undo_would_darken = lambda *_: None


def heal_only_once():
    real = Healer._find_way
    Healer._find_way = lambda healer, name, case, step: (
        case.searched_at < 0 and real(healer, name, case, step)
    )


def heal_only_on_port_status():
    real = HealPaths.why_affected
    HealPaths.why_affected = lambda paths_now, name: (
        (why := real(paths_now, name)) and "is down" in why and why
    )


def call_every_flow_delivered():
    ObservedNetwork.blockage = lambda *_: None


def free_tags_at_once():
    Leftovers.retire = lambda *_: []


def read_nothing_back():
    Table.has_listed = lambda *_: True


def guard_nothing():
    IsolationRules._rules = lambda *_: ()
