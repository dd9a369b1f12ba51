"""What the docs and the container files tell people to run, run."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import yaml

from hitless.cli.client import Client
from hitless.model.errors import HitlessError, Unavailable
from scripts.postgres import PASSWORD
from tests.support.rig import FIVE, NEW, ROOT, eventually

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def shell_blocks(page, heading=""):
    text = (
        (ROOT / "docs" / page).read_text().partition(heading)[2]
        if heading
        else (ROOT / "docs" / page).read_text()
    )
    return re.findall(r"```sh\n(.*?)```", text, re.DOTALL)


def call(*command, folder, **environment):
    done = subprocess.run(
        command,
        cwd=folder,
        env=ENVIRONMENT | environment,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


def checkout(folder):
    """A copy of what gets packaged, as a git repository."""
    folder.mkdir()
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    shutil.copytree(ROOT / "requirements", folder / "requirements")
    shutil.copytree(
        ROOT / "controller",
        folder / "controller",
        ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"),
    )
    call(
        "sh",
        "-c",
        "git init -q && git add . && git -c user.name=t -c "
        "user.email=t@example.org commit -qm copy",
        folder=folder,
    )
    return folder


def test_it_runs_on_ryu_by_the_documented_recipe(rig, tmp_path, needs, monkeypatch):
    found = shutil.which("python3.11", path=ENVIRONMENT["PATH"])
    needs(
        found and not subprocess.run([found, "-V"], capture_output=True).returncode,
        "Ryu needs Python 3.11",
    )
    source = checkout(tmp_path / "source")
    pins = source / "requirements/run.txt"
    pins.write_text(re.sub("setuptools==.*", "", pins.read_text()))
    recipe = shell_blocks("operating.md", "## On Ryu itself")[0]
    call(
        "bash",
        "-ec",
        recipe,
        folder=source,
        PIP_COMPILE="0",
        PIP_CONSTRAINT=str(pins),
    )
    monkeypatch.setenv("HITLESS_FRAMEWORK", "ryu")  # As for `demo`, which starts it the same way.
    r = rig(FIVE, python=str(source / ".venv-ryu/bin/python"))
    r.logged("(ryu)")
    assert r.api.reroute(NEW)["state"] == "done"
    r.assert_on(NEW)
    assert "<title>Hitless" in r.api.get("/")


def test_the_demo_runs_from_a_wheel_built_from_a_git_url(tmp_path):
    source, pip = checkout(tmp_path / "source"), [sys.executable, "-m", "pip", "-q"]
    call(*pip, "wheel", "--no-deps", f"git+file://{source}", folder=tmp_path)
    call(*pip, "install", "--no-deps", "--target=site", *tmp_path.glob("*.whl"), folder=tmp_path)
    shutil.rmtree(source)
    site = {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in call(
        sys.executable, "-c", "import hitless; print(hitless)", folder=tmp_path, **site
    )
    assert "0 drops" in call(tmp_path / "site/bin/hitless", "demo", folder=tmp_path, **site)


def test_the_tutorial(tmp_path):
    openflow, rest = (f"127.0.0.1:{port}" for port in free_ports())
    settings = {
        "HITLESS_OPENFLOW": openflow,
        "HITLESS_CONTROLLER": openflow,
        "HITLESS_REST": rest,
        "HITLESS_URL": rest,
    }
    script = "".join(shell_blocks("tutorial.md")).replace("127.0.0.1:8080", rest)
    with subprocess.Popen(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env=ENVIRONMENT | settings,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as shell:
        try:
            output = shell.communicate(timeout=200)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
    assert shell.returncode == 0
    assert len(re.findall(r"^(drain|reroute) \w+ done", output, re.MULTILINE)) == 2
    assert "up, drained" in output and "violation" not in output
    moves = re.findall(r"^Fullest link: 110.0% .* before, ([\d.]+)%", output, re.MULTILINE)
    assert len(moves) == 2 and float(moves[0]) <= float(moves[1]) < 75


def test_the_compose_file_is_valid_and_its_commands_work(tmp_path):
    call(
        "check-jsonschema",
        "--builtin-schema=vendor.compose-spec",
        "docker-compose.yml",
        folder=ROOT,
    )
    text = (ROOT / "docker-compose.yml").read_text()
    assert all(
        port.startswith("127.0.0.1:")
        for port in yaml.safe_load(text)["services"]["controller"]["ports"]
    )
    openflow, rest = free_ports()
    for inside, here in (
        ("0.0.0.0", "127.0.0.1"),
        ("controller:6653", "127.0.0.1:6653"),
        (":6653", f":{openflow}"),
        (":8080", f":{rest}"),
        ("/var/lib/hitless", str(tmp_path)),
    ):
        text = text.replace(inside, here)
    services = yaml.safe_load(re.sub(r"\$\{HITLESS_TOKEN.*\}", "secret", text))["services"]
    client = Client(f"127.0.0.1:{rest}", "secret")

    def ready():
        with suppress(Unavailable):
            return client.send("GET", "/readyz")[0] == 200

    with ExitStack() as stack:
        for service in (services["controller"], services["switches"]):
            process = subprocess.Popen(
                ["hitless", *service["command"]], cwd=ROOT, env=ENVIRONMENT | service["environment"]
            )
            stack.enter_context(process)
            stack.callback(process.terminate)
        eventually(ready)
        call(*services["controller"]["healthcheck"]["test"][1:], folder=ROOT, no_proxy="*")
        assert client.reroute(NEW)["state"] == "done"
    assert (tmp_path / "state.db").exists()


def test_the_commands_of_the_compose_files_pair_work(database_server):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    ports = {name: [f"127.0.0.1:{port}" for port in free_ports()] for name in ("first", "second")}
    database = database_server.new_database().partition("@")[2]
    client = Client([rest for _, rest in ports.values()], "secret")

    def here(name, text):
        for own, (openflow, _) in ports.items():
            text = text.replace(f"{own}:6653", openflow)
        for inside, outside in zip(("6653", "8080"), ports.get(name, ()), strict=False):
            text = text.replace(f"0.0.0.0:{inside}", outside)
        text = text.replace("database/hitless", database).replace("${PGPASSWORD:-}", PASSWORD)
        return re.sub(r"\$\{HITLESS_TOKEN.*\}", "secret", text)

    def leader():
        with suppress(HitlessError):
            return (found := client.get("/leader"))["others"] and found

    with ExitStack() as stack:
        for name in ("first", "second", "pair"):
            own = {key: here(name, text) for key, text in services[name]["environment"].items()}
            command = ["hitless", *services[name]["command"]]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=ROOT, env=ENVIRONMENT | own)
            )
            stack.callback(process.terminate)
        found = eventually(leader)
        published = {f"http://{services[name]['ports'][1].rpartition(':')[0]}" for name in ports}
        assert {found["leader"], *found["others"]} == published
        client.wait_until_ready()
        assert client.reroute(NEW)["state"] == "done"


def test_the_study_in_quick_mode(tmp_path):
    output = call(
        sys.executable, "-m", "scripts.paper_study", "--quick", "--out", tmp_path, folder=ROOT
    )
    row = re.search(r"\| Abilene \| ours \| ([\d.]+) \| ([\d.]+) \| ([\d.]+)", output)
    assert 98 < sum(map(float, row.groups())) <= 100.2
    assert {path.name for path in tmp_path.iterdir()} >= {"study-rounds.svg", "study-times.svg"}
