"""One suite for the journal on both stores, and what only a database has."""

import sqlite3
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

import hitless
from hitless.model.errors import ScenarioError, Unavailable
from hitless.rollout.intent.drains import Drain
from hitless.rollout.intent.jobs import Job, Request
from hitless.rollout.records import Batch
from hitless.rollout.state.placement import Placement
from hitless.store import journal as journal_module
from hitless.store import lease, transfer
from hitless.store.journal import SqlJournal
from hitless.store.lease import Election, TermTables, win_term
from hitless.store.location import parse_location
from hitless.store.postgres import Postgres, Session
from hitless.store.state_file import open_journal
from scripts.postgres import PASSWORD, Line, free_port
from tests.support.rig import FIVE, eventually, run

RED = hitless.load_scenario(FIVE).flows["red"]
ODD = "'); DROP TABLE jobs; -- %s ? {flows} \\ é 網"


@contextmanager
def opened(place):
    if isinstance(place := parse_location(str(place)), Path):
        with open_journal(place) as journal:
            yield journal
        return
    with closing(Session(place, 30)) as session:
        session.prepare()
        yield SqlJournal(Postgres(session, eventually(lambda: win_term(session, 600))))


@pytest.fixture
def url(database_server):
    return database_server.new_database()


@pytest.fixture(params=["file", "database"])
def place(request, tmp_path):
    return tmp_path / "state.db" if request.param == "file" else request.getfixturevalue("url")


def job(name, kind="reroute", **more):
    return Job(name, Request(kind, {"red": RED.path}), 1.5, **more)


def test_what_is_written_is_there_after_reopening_in_its_order(place):
    flows = {n: Placement(replace(RED, name=n)) for n in (*map(str, range(400, 0, -1)), ODD)}
    drains = {n: Drain(n, (("s", "u"),), (), {}) for n in ("b", "a", "c")}
    jobs = [job("z", key=ODD), job("y", state="done"), job("x")]
    changed = {"400": flows["400"]._replace(installed=False, unconfirmed=(("s", "w"),)), "7": None}
    with opened(place) as journal:
        journal.write(Batch([(j, True) for j in jobs], flows, drains, [RED]))
        journal.write(Batch([(jobs[0], False)], changed, {"c": None}))
    with opened(place) as journal:
        stored = journal.load()
        assert list(stored.flows.items()) == [item for item in (flows | changed).items() if item[1]]
        assert (list(stored.drains), stored.jobs) == (["b", "a"], [jobs[0], jobs[2]])
        assert (stored.file_flows, journal.file_flow_names()) == ({"red": RED}, {"red"})
        assert (journal.id_with_key(ODD), journal.id_with_key("\0")) == ("z", None)
        assert (journal.fetch("y"), journal.fetch("\0")) == (jobs[1], None)
        assert journal.fetch("y", with_plan=False) == replace(jobs[1], request=Request("reroute"))
        assert (journal.history(2, None), journal.history(9, "y")) == (["x", "y"], ["z"])


def test_a_job_is_read_without_its_plan_whatever_characters_it_holds(place):
    name = 'é → \0 \ud800 \x7f \x7fu " \\u0041 \\\\u \\'
    stored = job("a", deferred=(name,))
    with opened(place) as journal:
        journal.write(Batch([(stored, True)]))
        assert journal.fetch("a", with_plan=False).deferred == (name,)


def test_a_write_that_fails_leaves_nothing(place):
    with opened(place) as journal:
        journal.write(Batch([(job("a", key="k"), True)]))
        with pytest.raises(Unavailable):
            journal.write(
                Batch([*((job(str(n)), True) for n in range(200)), (job("b", key="k"), True)])
            )
        journal.write(Batch())
        assert journal.history(9, None) == ["a"]


def test_each_class_of_history_is_bounded_and_unfinished_work_stays(place, monkeypatch):
    monkeypatch.setattr(journal_module, "HISTORY", 2)
    with opened(place) as journal:
        journal.write(Batch([(job("slow"), True), (job("user", state="done"), True)]))
        for name in ("h1", "h2", "h3"):
            journal.write(Batch([(job(name, "heal", state="done"), True)]))
        assert journal.history(9, None) == ["h3", "h2", "user", "slow"]
        for name in ("u2", "u3", "slow"):
            journal.write(Batch([(job(name, state="done"), True)]))
        assert journal.history(9, None) == ["u3", "u2", "h3", "h2", "slow"]
        assert len(journal.dump()["work"]) == 5


@pytest.fixture
def elect():
    with ExitStack() as stack:

        def elect(url, address):
            election = Election(parse_location(url))
            election.start(address, lambda: None)
            stack.callback(election.stop)
            return election

        yield elect


def leads(election):
    return election.holds(term := election.standing.term) and term


def test_a_stopped_leader_hands_over_without_waiting_for_its_lease(url, elect, monkeypatch):
    monkeypatch.setattr(lease, "LEASE", 3600.0)
    first, second = elect(url, "first"), elect(url, "second")
    term = leads(first)
    assert term and not leads(second) and second.standing.leader == "first"
    first.stop()
    assert eventually(lambda: leads(second)) > term


def test_a_write_of_an_earlier_term_changes_nothing(url, database_server):
    with opened(url) as old:
        database_server.sql(url, "UPDATE hitless_lease SET expires = '-infinity'")
        with opened(url) as new:
            with pytest.raises(Unavailable, match="taken over"):
                old.write(Batch(flows={"red": Placement(RED)}))
            assert new.is_empty()


def test_a_write_whose_answer_is_lost_ends_the_term(url, database_server, elect, monkeypatch):
    """It has landed, and its sender cannot know. Only a new term reads the journal again."""
    election = elect(url, "only")
    monkeypatch.setattr(lease, "_JOURNAL_PATIENCE", 0.5)
    with closing(Line(database_server)) as line:
        election.url = parse_location(line.through(url))
        term = eventually(lambda: leads(election))
        with closing(TermTables(election, term, lambda call: call())) as tables:
            assert SqlJournal(tables).is_empty()
            line.back.clear()
            with pytest.raises(Unavailable, match="no answer"):
                SqlJournal(tables).write(Batch(flows={"red": Placement(RED)}))
    assert not election.holds(term)
    assert eventually(lambda: leads(election)) > term
    assert database_server.sql(url, "SELECT name FROM hitless_flows") == [("red",)]


def test_terms_still_rise_in_a_database_that_is_restored(database_server, elect):
    assert leads(elect(database_server.new_database(), "before")) < leads(
        elect(database_server.new_database(), "after")
    )


def test_a_deposed_leader_takes_no_term_above_its_successors(
    url, database_server, elect, monkeypatch
):
    """It has not noticed yet, and has met its successor's term on a switch."""
    monkeypatch.setattr(lease, "LEASE", 3600.0)
    monkeypatch.setattr(lease, "_TICK", 3600.0)
    deposed = elect(url, "deposed")
    term = leads(deposed)
    database_server.sql(url, "UPDATE hitless_lease SET expires = '-infinity'")
    later = leads(elect(url, "successor"))
    assert deposed.holds(term) and not deposed.has_held_since(term, time.monotonic())
    deposed.pass_over(term, later)
    deposed._tick()
    assert not leads(deposed)
    lease_row = database_server.sql(url, "SELECT term, leader FROM hitless_lease")
    assert lease_row == [(later, "successor")]


def test_a_leader_repeats_no_term_when_the_lease_is_restored_under_it(url, database_server, elect):
    """The terms are ahead of the clock here, as they are on a server whose clock is slow."""
    with opened(url):
        database_server.sql(url, f"UPDATE hitless_lease SET term = {2**62}, expires = '-infinity'")
    election = elect(url, "only")
    term = leads(election)
    database_server.sql(url, "UPDATE hitless_lease SET term = 1")
    assert eventually(lambda: election.standing.term != term and leads(election)) > term


def test_copy_state_moves_it_whole_either_way_and_never_overwrites_silently(tmp_path, url):
    source, back = tmp_path / "format-1.db", tmp_path / "back.db"
    with closing(sqlite3.connect(source)) as db:
        db.executescript((Path(__file__).parent / "state-format-1.sql").read_text())
    before = source.read_bytes()
    there = run("copy-state", source, url)
    assert "2 flows, 1 drain" in there.stdout and PASSWORD not in there.stdout
    assert run("copy-state", url, back).returncode == 0
    assert source.read_bytes() == before
    with opened(source) as original, opened(back) as copy:
        assert copy.dump() == original.dump() and copy.load().jobs
        assert copy.history(9, None) == original.history(9, None)
    refused = run("copy-state", back, url)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr


def test_a_state_is_replaced_only_when_asked_and_not_in_use(place):
    target = parse_location(str(place))
    with opened(place) as journal:
        empty = journal.dump()
        journal.write(Batch([(job("a"), True)], {"red": Placement(RED)}))
        assert transfer.read_state(target) == (journal.dump(), True)
        with pytest.raises(ScenarioError, match="controller is using"):
            transfer.write_state(target, empty, overwrite=True)
    eventually(lambda: not transfer.read_state(target)[1])
    transfer.write_state(target, empty, overwrite=True)
    assert transfer.read_state(target)[0] == empty


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mysql://u:{pw}@127.0.0.1/db", "'mysql' is unknown"),
        ("postgresql:/u:{pw}@127.0.0.1/db", "not a URL"),
        ("host=127.0.0.1 password={pw}", "not a URL"),
        ("postgresql://u:a@{pw}@127.0.0.1/db", "%40"),
        ("postgresql://u:a/{pw}@127.0.0.1/db", "%2F"),
        ("postgresql://u:{pw}/db", "host or port"),
        ("postgresql://u@127.0.0.1/db&password={pw}", "no ? before"),
        ("postgresql://u:{pw}%zz@127.0.0.1/db", "bad % escape"),
        ("postgresql://u@127.0.0.1/db?pasword={pw}", "unknown parameter"),
        ("postgresql://u@127.0.0.1:{closed}/db?password={pw}", "Check that it runs"),
        ("postgresql://hitless:{pw}x@127.0.0.1:{port}/postgres", "Give the right password"),
        ("postgresql://hitless:{pw}@127.0.0.1:{port}/absent", "Create it"),
        ("postgresql://hitless:{pw}@127.0.0.1:{port}/postgres?options=-csearch_path%3Dx", "schema"),
    ],
)
def test_a_bad_url_is_refused_with_its_cure_and_no_password(database_server, text, words):
    text = text.format(pw=PASSWORD, port=database_server.port, closed=free_port())
    with pytest.raises(ScenarioError) as refusal:
        Election(parse_location(text))
    assert words in str(refusal.value) and PASSWORD not in str(refusal.value)


def test_a_newer_database_is_refused_and_left_untouched(url, database_server):
    with opened(url):
        database_server.sql(url, "UPDATE hitless_lease SET format = 99")
    before = database_server.sql(url, "SELECT term FROM hitless_lease")
    done = run("serve", FIVE, "--openflow=0", "--rest=0", HITLESS_STATE=url)
    assert done.returncode == 2 and "format version 99" in done.stderr
    assert PASSWORD not in done.stderr
    assert database_server.sql(url, "SELECT term FROM hitless_lease") == before


def test_without_the_extra_a_url_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(ScenarioError, match=r"pip install 'hitless\[postgres\]'"):
        Election(parse_location("postgresql://127.0.0.1/hitless"))
