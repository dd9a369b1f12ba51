"""PostgreSQL as sites run it: with replicas, several hosts, timeouts, proxies and old encodings."""

import socket
import threading
from contextlib import ExitStack, closing

import psycopg
import pytest

import hitless
from hitless.cli.controller_process import ControllerProcess
from hitless.lab.simulation import SimulatedNetwork
from hitless.store import lease
from hitless.store.lease import Election
from hitless.store.location import parse_location
from scripts import postgres
from scripts.postgres import PASSWORD, Line, Replica, Server
from tests.support.rig import FIVE, NEW, OLD, eventually, run

SESSIONS = (
    "FROM pg_stat_activity WHERE application_name = 'hitless' AND datname = current_database()"
)
JOURNAL_SESSION = f"{SESSIONS} AND pid NOT IN (SELECT pid FROM hitless_controllers)"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack):
    """Start a lone controller on a URL, with simulated switches, and wait until it is ready."""

    def serve(url):
        controller = stack.enter_context(ControllerProcess(FIVE, url, "--timeout=20s"))
        stack.enter_context(SimulatedNetwork(hitless.load_scenario(FIVE), controller.openflow))
        controller.client.wait_until_ready(30)
        return controller

    return serve


@pytest.fixture(scope="module")
def replicated(database_server):
    """A primary of its own, as these tests change its settings, and a streaming replica of it."""
    with Server() as primary, Replica(primary) as replica:
        yield primary, replica


def with_hosts(url, *ports):
    login, _, place = url.partition("@")
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"{login}@{hosts}/{place.partition('/')[2]}"


def name_of(url):
    return url.rpartition("/")[2]


def term_of(controller):
    return controller.client.get("/leader")["term"]


def configure(server, setting, value):
    server.sql("postgres", f"ALTER SYSTEM SET {setting} = '{value}'")
    server.sql("postgres", "SELECT pg_reload_conf()")


def catch_up(primary, replica):
    primary.sql("postgres", "SELECT pg_current_xact_id()")  # Its commit flushes the log.
    ((written,),) = primary.sql("postgres", "SELECT pg_current_wal_flush_lsn()")
    eventually(
        lambda: replica.sql("postgres", f"SELECT pg_last_wal_replay_lsn() >= '{written}'")[0][0]
    )


def test_no_session_leaks_while_the_synchronous_replica_is_stopped(replicated, stack, monkeypatch):
    primary, replica = replicated
    url = primary.new_database()
    election = Election(parse_location(url))
    election.start("only", lambda: None)
    stack.callback(election.stop)
    first_term = election.standing.term
    monkeypatch.setattr(election._session, "_patience", 0.3)  # To make many attempts quickly.
    monkeypatch.setattr(lease, "LEASE", 0.3)
    configure(primary, "synchronous_standby_names", "replica")
    stack.callback(configure, primary, "synchronous_standby_names", "")
    replica.stop()
    try:
        waiting = set()

        def attempts():
            waiting.update(primary.sql(url, f"SELECT pid {SESSIONS} AND wait_event_type = 'Lock'"))
            return len(waiting)

        eventually(lambda: attempts() >= 4)
        # The one commit that awaits the replica cannot be ended. The other session is in use.
        eventually(lambda: len(primary.sql(url, f"SELECT pid {SESSIONS}")) <= 2, seconds=5)
        eventually(lambda: "synchronous replica" in election.standing.fault)
    finally:
        monkeypatch.undo()
        replica.start()
    eventually(lambda: election.standing.term > first_term and election.standing.leader == "only")


def test_a_replica_that_comes_first_in_the_url_is_passed_over(replicated, serve, tmp_path):
    primary, replica = replicated
    url = primary.new_database()
    catch_up(primary, replica)
    controller = serve(with_hosts(url, replica.port, primary.port))
    assert controller.client.reroute(NEW)["state"] == "done"

    catch_up(primary, replica)
    only_replica = with_hosts(url, replica.port)
    assert "Copied 2 flows" in run("copy-state", only_replica, tmp_path / "backup.db").stdout
    refused = run("serve", FIVE, "--openflow=0", "--rest=0", HITLESS_STATE=only_replica)
    assert refused.returncode == 2 and "Point the URL at the primary" in refused.stderr


def test_a_write_that_is_refused_as_read_only_ends_the_term(database_server, serve):
    url = database_server.new_database()
    # With `any`, libpq does not pass over a server that takes no writes.
    controller = serve(f"{url}?target_session_attrs=any")
    term = term_of(controller)
    setting = f"ALTER DATABASE {name_of(url)} SET default_transaction_read_only"
    database_server.sql("postgres", f"{setting} = on")
    database_server.sql(url, f"SELECT pg_terminate_backend(pid, 30000) {JOURNAL_SESSION}")
    status, answer = controller.client.send("POST", "/v1/reroutes", {"paths": NEW})
    assert status == 503 and "Point the URL at the primary" in answer["detail"]
    eventually(lambda: controller.client.send("GET", "/leader")[0] == 503)

    database_server.sql("postgres", f"{setting} = off")
    controller.client.wait_until_ready()
    assert term_of(controller) > term
    assert controller.client.reroute(NEW)["state"] == "done"


def test_a_lone_controller_leads_though_two_silent_hosts_come_first(database_server, serve, stack):
    silent = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
    ports = [listener.getsockname()[1] for listener in silent]
    controller = serve(with_hosts(database_server.new_database(), *ports, database_server.port))
    assert controller.client.reroute(NEW)["state"] == "done"
    for listener in silent:
        listener.setblocking(False)
        listener.accept()[0].close()
        with pytest.raises(BlockingIOError):  # Only the first session has waited for it.
            listener.accept()


def test_the_time_spent_connecting_is_not_taken_from_the_lease(database_server, stack, monkeypatch):
    line = stack.enter_context(closing(Line(database_server)))
    url = line.through(database_server.new_database())
    election = Election(parse_location(f"{url}?connect_timeout=30"))
    monkeypatch.setattr(lease, "LEASE", 1.5)
    line.cut()
    threading.Timer(lease.LEASE, line.mend).start()
    election.start("only", lambda: None)
    stack.callback(election.stop)
    assert election.holds(election.standing.term)


def test_idle_sessions_that_are_ended_cost_no_request_and_no_term(database_server, serve, stack):
    url = database_server.new_database()
    limit = f"ALTER ROLE hitless IN DATABASE {name_of(url)} SET idle_session_timeout = '1s'"
    database_server.sql("postgres", limit)
    line = stack.enter_context(closing(Line(database_server)))
    controller = serve(line.through(url))
    term = term_of(controller)

    def by_timeout():
        with psycopg.connect(url, autocommit=True) as witness:
            query = f"SELECT FROM pg_stat_activity WHERE pid = {witness.info.backend_pid}"
            eventually(lambda: not database_server.sql(url, query))

    def by_a_proxy():
        ((port,),) = database_server.sql(url, f"SELECT client_port {JOURNAL_SESSION}")
        line.hang_up(port)
        eventually(lambda: not database_server.sql(url, f"SELECT pid {JOURNAL_SESSION}"))

    def by_the_administrator():
        ending = f"SELECT pg_terminate_backend(pid, 30000) {JOURNAL_SESSION}"
        assert database_server.sql(url, ending) == [(True,)]

    for end_it, paths in ((by_timeout, NEW), (by_a_proxy, OLD), (by_the_administrator, NEW)):
        end_it()
        assert controller.client.reroute(paths)["state"] == "done"
        assert term_of(controller) == term


def test_a_database_in_sql_ascii_shows_a_refused_reroute_and_opens_again(database_server, serve):
    controller = serve(database_server.new_database("ENCODING 'SQL_ASCII' TEMPLATE template0"))
    overfull = {"paths": {"red": ["s", "w", "t"]}}
    assert controller.client.send("POST", "/v1/reroutes?wait=true", overfull)[0] == 409
    for _ in range(2):
        shown = run("status", "--url", controller.url)
        assert shown.returncode == 0 and "s → w would carry" in shown.stdout
        (record,) = controller.client.get("/v1/reroutes?plans=false")
        assert "→" in record["reason"]
        controller.stop()
        controller.start()


@pytest.fixture
def pooled(database_server, stack, needs):
    needs(postgres.pgbouncer(), "PgBouncer is not installed. Run: apt-get install pgbouncer")
    url = database_server.new_database()
    return lambda mode: stack.enter_context(postgres.pool(database_server, url, mode))


def test_a_pool_in_transaction_mode_is_refused_by_name(pooled):
    url = pooled("transaction")
    refused = run("serve", FIVE, "--openflow=0", "--rest=0", HITLESS_STATE=url)
    assert refused.returncode == 2 and "PgBouncer in transaction mode" in refused.stderr
    assert "pool_mode = session" in refused.stderr and PASSWORD not in refused.stderr


def test_a_pool_in_session_mode_serves(pooled, serve):
    controller = serve(pooled("session"))
    term = term_of(controller)
    assert controller.client.reroute(NEW)["state"] == "done"
    assert term_of(controller) == term
