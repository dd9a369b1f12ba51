import json
import signal
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from hitless.lab import wire
from scripts.postgres import PASSWORD
from tests.support.pair import Pair
from tests.support.rig import FIVE, NEW, OLD, eventually, network, run, scenario_data


@pytest.fixture(scope="module")
def shared_pair(tmp_path_factory, database_server):
    with Pair(FIVE, tmp_path_factory.mktemp("pair"), database_server) as pair:
        yield pair


@pytest.fixture
def pair(shared_pair):
    """Each test leaves it with both controllers running, and the flows on their old paths."""
    shared_pair.roles()
    shared_pair.api.wait_until_ready()
    yield shared_pair
    shared_pair.api.wait_until_ready()
    shared_pair.assert_on(OLD)
    assert not shared_pair.plane.violations


def metric(controller, name):
    lines = controller.client.get("/metrics").splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"hitless_{name} "))


def logs(controller, words, since=0):
    eventually(lambda: any(words in line for line in controller.messages[since:]))


def assert_arp_is_answered(pair):
    h1, replies = bytes(5) + b"\1", []
    pair.network.to_host = lambda port, frame: replies.append(port)
    arp = struct.pack("!HHBBH6s4B6s4B", 1, 0x800, 6, 4, 1, h1, 10, 0, 0, 1, b"", 10, 0, 0, 2)
    pair.do(lambda: pair.switches["s"].receive_frame(1, b"\xff" * 6 + h1 + b"\x08\x06" + arp))
    assert eventually(lambda: replies) == [("s", 1)]


@contextmanager
def in_mid_reroute(pair):
    """The block runs in a reroute's second round, with another queued. Both must end as done."""
    pair.switches["s"].silent = True
    names = pair.start(NEW), pair.start(OLD)
    eventually(lambda: pair.record(names[0])["round"] == 2)
    try:
        yield names[0]
    finally:
        pair.switches["s"].silent = False
    assert [pair.reaches(name)["state"] for name in names] == ["done", "done"]


def test_the_leader_is_master_and_the_standby_points_to_it(pair):
    leader, standby = pair.roles()
    term = leader.client.get("/leader")["term"]
    for switch in pair.switches.values():
        eventually(lambda s=switch: sorted(s.roles.values()) == [wire.MASTER, wire.SLAVE])
        assert switch.generation == term
    for request in (
        ("GET", "/v1/flows"),
        ("POST", "/v1/reroutes", {"paths": NEW}),
        ("GET", "/readyz"),
    ):
        status, answer = standby.client.send(*request)
        assert (status, answer["leader"]) == (503, leader.url)
    assert standby.client.get("/healthz") == {"status": "ok"}
    assert [metric(c, "leader") for c in (leader, standby)] == [1, 0]
    refused = run("status", "--url", standby.url)
    assert refused.returncode == 1 and leader.url in refused.stderr
    shown = run("status", "--url", standby.url, "--url", leader.url).stdout
    assert f"leader, in term {term}" in shown and "standby" in shown


@pytest.mark.parametrize("kill", [True, False], ids=["killed", "stopped"])
def test_the_standby_finishes_the_work_of_a_leader_that_is_gone(pair, kill):
    leader, standby = pair.roles()
    with in_mid_reroute(pair):
        # A lease that will not run out: only the end of its session can free it.
        leader.process.send_signal(signal.SIGSTOP)
        pair.server.sql(pair.state, "UPDATE hitless_lease SET expires = 'infinity'")
        leader.process.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
        leader.process.send_signal(signal.SIGCONT)
        assert leader.process.wait(30) == (-9 if kill else 0)
    leader.start()
    assert pair.roles() == (standby, leader)


def test_a_frozen_leader_is_replaced_and_changes_nothing_when_it_wakes(pair):
    leader, standby = pair.roles()
    try:
        with in_mid_reroute(pair) as name, ThreadPoolExecutor() as pool:
            leader.process.send_signal(signal.SIGSTOP)
            # The client is still talking to the frozen one.
            asked = pool.submit(pair.api.call, "POST", "/v1/reroutes", {"paths": OLD})
            assert pair.reaches(asked.result()["id"], "queued")
        rows = "SELECT id, progress FROM hitless_jobs ORDER BY number"
        pair.reaches(asked.result()["id"])
        before = pair.server.sql(pair.state, rows), pair.plane.changes
    finally:
        leader.process.send_signal(signal.SIGCONT)
    assert pair.roles() == (standby, leader)
    assert (pair.server.sql(pair.state, rows), pair.plane.changes) == before
    assert pair.record(name)["state"] == "done"


def test_a_leader_that_is_cut_from_the_database_goes_on_answering_and_gives_way(pair):
    leader, standby = pair.roles()
    seen = len(leader.log)
    try:
        with in_mid_reroute(pair), ThreadPoolExecutor() as pool:
            pair.lines[leader].cut()
            # Its write waits in the line, and reaches the database only in the next term.
            late = pool.submit(leader.client.send, "POST", "/v1/reroutes", {"paths": NEW})
            logs(leader, "cannot be reached", seen)
            assert leader.client.get("/healthz") and not late.done()
            assert late.result()[0] == 503
            logs(leader, "is a standby", seen)
        history = pair.api.get("/v1/reroutes?plans=false")
    finally:
        pair.lines[leader].mend()
    assert pair.roles() == (standby, leader)
    assert pair.api.get("/v1/reroutes?plans=false") == history


def test_without_the_database_nothing_changes_and_work_resumes_by_itself(pair):
    leader, standby = pair.roles()
    with in_mid_reroute(pair) as name:
        pair.server.stop()
        try:
            for controller in (leader, standby):
                eventually(lambda c=controller: metric(c, "state_writable") == 0)
                status, answer = controller.client.send("GET", "/readyz")
                assert status == 503 and "cannot be reached" in answer["detail"]
            pair.switches["s"].silent = False
            assert leader.client.send("POST", "/v1/reroutes", {"paths": OLD})[0] == 503
            shown = run("status", "--url", leader.url).stdout
            assert "cannot be reached" in shown and "blue" in shown and PASSWORD not in shown
            record = leader.client.get(f"/v1/reroutes/{name}")
            assert (record["state"], record["round"]) == ("stalled", 2)
            assert list(pair.plane.paths["blue"]) == OLD["blue"]
            assert_arp_is_answered(pair)
        finally:
            pair.server.start()


def test_controllers_whose_files_differ_say_so(pair):
    (leader, standby), text = pair.roles(), pair.file.read_text()
    data = scenario_data()
    data["links"][0]["capacity"] = 1000
    for content, differing in ((json.dumps(data), 1), (text, 0)):
        pair.file.write_text(content)
        standby.process.send_signal(signal.SIGHUP)
        for controller in (leader, standby):
            eventually(lambda c=controller, n=differing: metric(c, "files_differing") == n)
            logs(controller, "differs from the file of")


def test_a_standby_whose_file_does_not_fit_the_state_leaves_the_lead_to_another(pair):
    (leader, standby), text = pair.roles(), pair.file.read_text()
    data = scenario_data()
    data["flows"]["red"]["match"] = {"udp_dst": 1}
    pair.file.write_text(json.dumps(data))
    seen = len(standby.log)
    standby.process.send_signal(signal.SIGHUP)
    logs(standby, "reloaded", seen)
    pair.file.write_text(text)
    leader.stop()
    logs(standby, "cannot take over", seen)
    standby.process.send_signal(signal.SIGHUP)
    leader.start()
    pair.roles()


def test_a_switch_that_refuses_the_role_is_sent_no_rule(pair):
    switch = pair.switches["w"]
    switch.takes_roles = False
    pair.do(lambda: switch.disconnect(stay_away=False))
    eventually(lambda: "no OpenFlow role" in (pair.switch("w")["fault"] or ""))
    assert not pair.connected("w")
    switch.takes_roles = True


def term_of(controller):
    return controller.client.send("GET", "/leader")[1]["term"]


def come_back_remembering(pair, name, generation):
    switch = pair.switches[name]

    def come_back():
        switch.generation = generation
        switch.disconnect(stay_away=False)

    pair.do(come_back)


def test_the_leader_takes_a_term_above_the_generation_that_a_switch_remembers(pair):
    leader, standby = pair.roles()
    remembered = term_of(leader) + 86_400_000
    come_back_remembering(pair, "w", remembered)
    eventually(lambda: all(s.generation == remembered + 1 for s in pair.switches.values()), 15)
    assert pair.roles() == (leader, standby) and term_of(leader) == remembered + 1
    logs(leader, f"switch w remembers the generation_id {remembered}")
    pair.api.wait_until_ready()
    assert [pair.api.reroute(paths)["state"] for paths in (NEW, OLD)] == ["done", "done"]


def test_a_generation_that_no_term_can_pass_is_moved_round_to_behind_the_term(pair):
    leader, _ = pair.roles()
    term = term_of(leader)
    # The last is not ahead at all, as the comparison wraps around.
    remembered = {"s": 2**62 + 1, "u": 2**63 - 1, "v": 2**63, "w": 2**63 + term, "t": 2**64 - 1}
    for name, generation in remembered.items():
        come_back_remembering(pair, name, generation)
    eventually(lambda: all(switch.generation == term for switch in pair.switches.values()), 15)
    pair.api.wait_until_ready()
    assert term_of(leader) == term


def test_a_leader_does_not_outbid_a_controller_that_takes_a_switch_from_it(pair):
    leader, _ = pair.roles()
    term, switch = term_of(leader), pair.switches["w"]

    def take_it():
        switch.generation = term + 1000
        switch.roles.update(dict.fromkeys(switch.roles, wire.SLAVE))

    pair.do(take_it)
    eventually(lambda: "another controller" in (pair.switch("w")["fault"] or ""))
    # By the time that the leader has dealt with this switch, it would have dealt with w.
    come_back_remembering(pair, "u", 2**63)
    eventually(lambda: pair.switches["u"].generation == term, 15)
    assert (term_of(leader), switch.generation) == (term, term + 1000)
    assert not pair.connected("w")
    come_back_remembering(pair, "w", term)


def test_a_leader_that_loses_a_switch_to_another_master_does_not_undo_its_reroute(pair):
    switch = pair.switches["w"]
    turned_away = switch.turned_away

    def demote(_):
        switch.roles.update(dict.fromkeys(switch.roles, wire.SLAVE))
        switch.refuse = lambda _: False

    switch.refuse = demote
    assert [pair.reaches(pair.start(paths))["state"] for paths in (NEW, OLD)] == ["done", "done"]
    assert switch.turned_away > turned_away


def test_a_take_over_rewrites_no_bypass(tmp_path, database_server):
    data = network("sabt", "scdt", f="sabt")
    data["flows"]["f"]["protect"] = True
    with Pair(data, tmp_path, database_server) as pair:
        leader, standby = pair.roles()
        eventually(lambda: leader.client.get("/v1/flows/f")["protection"] == "full")
        changes = pair.plane.changes
        leader.stop(kill=True)
        standby.client.wait_until_ready()
        eventually(lambda: standby.client.get("/v1/flows/f")["protection"] == "full")
        assert pair.plane.changes == changes
