"""Bugs to plant in the engine, each of which the seeded fault runs must catch."""

from dataclasses import replace

from hitless.rollout.guards import Guards
from hitless.rollout.jobs import Position
from hitless.rollout.leftovers import Leftovers
from hitless.rollout.moves import runner
from hitless.rollout.moves.course import Course
from hitless.rollout.moves.rounds import Run
from hitless.rollout.seen.canary import Canary
from hitless.rollout.seen.sight import Sight
from hitless.rollout.seen.table import Table
from hitless.rollout.wanted.healer import Healer
from hitless.rollout.wanted.outlook import Outlook
from hitless.store import rows


def ignore_errors():
    read_nothing_back()  # That alone would find the rules missing.
    real = Table.written
    Table.written = lambda table, token, errors, now: real(table, token, {}, now)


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
    Course.branches = lambda course, position: []


def check_no_link():
    Run._is_checked = lambda *_: True


def undo_onto_anything():
    runner.undo_would_darken = lambda *_: None


def heal_only_once():
    real = Healer._is_due
    Healer._is_due = lambda healer, name, now: (
        healer._cases[name].searched_at < 0 and real(healer, name, now)
    )


def heal_only_on_port_status():
    real = Outlook.hurt
    Outlook.hurt = lambda outlook, name: (why := real(outlook, name)) and "is down" in why and why


def call_every_flow_delivered():
    Sight.blockage = lambda *_: None


def free_tags_at_once():
    Leftovers.retire = lambda *_: []


def read_nothing_back():
    Table.has_listed = lambda *_: True


def guard_nothing():
    Guards._rules = lambda *_: ()
