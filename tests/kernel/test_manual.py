"""The manual as it is written, with the machine's own Open vSwitch, `sudo mn` and systemd."""

import re
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from hitless.cli.client import Client
from hitless.model.errors import Unavailable
from tests.mininet.test_own_mininet import CLIENT, DISCOVER, MN, PINGALL, REROUTE, SERVE, SERVER
from tests.support import manual
from tests.support.rig import TOPOLOGIES, eventually

LONG = 240
API = Client("http://127.0.0.1:8080")
SHORT_WAY, LONG_WAY = ["s1", "s2"], REROUTE.partition("=")[2].split(",")


@pytest.fixture(autouse=True)
def a_folder_of_its_own(tmp_path, monkeypatch):
    (tmp_path / "topologies").symlink_to(TOPOLOGIES)
    monkeypatch.chdir(tmp_path)


def shell(command):
    return subprocess.run(command, shell=True, check=True, text=True, stdout=-1).stdout


class Prompt:
    """Mininet's, which `sudo mn` leaves open."""

    def __init__(self, process):
        self._process = process
        self.answer()

    def type(self, command):
        print(command, file=self._process.stdin, flush=True)

    def answer(self):
        text = ""
        while not text.endswith("mininet> "):
            letter = self._process.stdout.read(1)
            assert letter, text
            text += letter
        return text

    def __call__(self, command):
        self.type(command)
        return self.answer()


@contextmanager
def mininet(options=""):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(f"sudo mn {MN} {options}", shell=True, text=True, **pipes) as process:
        try:
            yield Prompt(process)
        finally:
            process.communicate("\nexit\n")


def is_ready():
    with suppress(Unavailable):
        return API.send("GET", "/readyz")[0] == 200


@contextmanager
def serving():
    with subprocess.Popen(f"exec hitless {SERVE} 2> serve.log", shell=True) as controller:
        try:
            eventually(is_ready, LONG)
            yield
        finally:
            controller.terminate()


def flow():
    return API.get("/v1/flows/h1-h2")


def move_to(path):
    shell(f"hitless reroute h1-h2={','.join(path)}")
    assert flow()["carried_on"] == path


def test_three_commands_lead_to_pingall_and_to_reroutes_under_iperf():
    with mininet() as prompt:
        assert "system@ovs-system" in shell("ovs-appctl dpif/show")
        shell(f"hitless {DISCOVER}")
        with serving():
            assert "Results: 0% dropped" in prompt(PINGALL)
            assert "tcp-segmentation-offload: on" in prompt("h1 ethtool -k h1-eth0")
            prompt(SERVER)
            eventually(lambda: ":5001" in prompt("h2 ss -ltn"))
            prompt.type(CLIENT)
            eventually(lambda: (flow()["measured"] or 0) > 1)
            shell(f"hitless {REROUTE}")
            assert flow()["carried_on"] == LONG_WAY
            assert re.search(r"[MG]bits/sec", prompt.answer())

            prompt.type(CLIENT.replace("-t 20", "-t 60"))
            for path in (SHORT_WAY, LONG_WAY) * 4:
                assert API.reroute({"h1-h2": path})["state"] == "done"
            assert re.search(r"[MG]bits/sec", prompt.answer())
            assert not flow()["loss"] and "Results: 0% dropped" in prompt(PINGALL)


class Pings:
    """From h1 to h2, ten a second, for the length of a block."""

    def __init__(self, prompt, what):
        self._prompt, self._what = prompt, what

    def __enter__(self):
        self._prompt("h1 ping -c 1 h2")
        self._prompt("h1 ping -i 0.1 h2 > pings & echo $! > pid")

    def __exit__(self, error, *_):
        self._prompt("h1 kill -INT $(cat pid); wait $(cat pid)")
        answered = list(map(int, re.findall(r"icmp_seq=(\d+) ttl", Path("pings").read_text())))
        lost = max(answered) - len(set(answered))
        print(f"\n{self._what}: {lost} of {max(answered):,} pings lost")
        assert error or (lost == 0 and len(answered) > 50)


def test_links_with_a_delay_lose_nothing_and_one_with_a_loss_is_found():
    with mininet("--link tc,delay=10ms") as prompt:
        shell(f"hitless {DISCOVER}")
        with serving():
            with Pings(prompt, "TCLink with a delay, 60 reroutes"):
                for path in (LONG_WAY, SHORT_WAY) * 30:
                    assert API.reroute({"h1-h2": path})["state"] == "done"
            prompt("py s1.connectionsTo(s2)[0][0].config(delay='10ms', loss=10)")
            prompt("h2 iperf -s -u > /dev/null &")
            prompt("h1 iperf -u -c h2 -b 1M -t 600 > /dev/null &")
            eventually(lambda: flow()["loss"], LONG)
            lossy = eventually(lambda: [own for own in API.get("/v1/links") if own["loss"]], LONG)
            assert [sorted(link["ends"]) for link in lossy] == [SHORT_WAY]
            assert lossy[0]["loss"] == pytest.approx(0.1, rel=0.5)
            move_to(LONG_WAY)


def main_process():
    return shell("systemctl show --value --property MainPID hitless").strip()


def test_the_unit_starts_reloads_outlives_a_kill_and_takes_a_backup():
    file, state = Path("/etc/hitless/network.yaml"), "/var/lib/hitless/state.db"
    restore = re.search("run `(chown .*)`", manual.section("State and backup"))[1]
    Path("/etc/systemd/system/hitless.service").write_text(
        manual.blocks("A systemd unit", "ini")[0]
    )
    file.parent.mkdir()
    with ExitStack() as stack:
        prompt = stack.enter_context(mininet())
        shell(f"hitless {DISCOVER.replace('network.yaml', str(file))}")
        stack.callback(shell, "systemctl stop hitless; journalctl --unit hitless >&2")
        shell("systemctl daemon-reload; systemctl start hitless")
        first = main_process()
        shell("systemctl reload hitless")  # It is still starting.
        eventually(is_ready, LONG)
        assert main_process() == first

        prompt("py net.staticArp()")  # Nobody answers ARP during a restart, which is slow here.
        with Pings(prompt, "A reload, a kill and a restored backup"):
            file.write_text(file.read_text().replace("capacity: 10000", "capacity: 9000"))
            shell("systemctl reload hitless")
            eventually(
                lambda: is_ready() and API.get("/v1/links")[0]["capacity"] == [9000] * 2, LONG
            )
            shell(f'sqlite3 {state} ".backup copy.db"')
            move_to(LONG_WAY)
            assert main_process() == first

            shell(f"kill -KILL {first}")
            eventually(lambda: main_process() not in ("0", first) and is_ready(), LONG)
            assert flow()["carried_on"] == LONG_WAY

            shell("systemctl stop hitless")
            shell(f"rm -f {state}-wal {state}-shm; cp copy.db {state}; {restore}")
            shell("systemctl start hitless")
            eventually(lambda: is_ready() and flow()["carried_on"] == SHORT_WAY, LONG)
        assert "nw_src=10.0.0.1,nw_dst=10.0.0.2" not in shell("ovs-ofctl dump-flows s3")
