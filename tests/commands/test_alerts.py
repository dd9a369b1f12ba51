"""The alert rules, judged by promtool against what a controller really exports."""

import json
import shutil
import subprocess

import yaml

from tests.support.rig import ROOT, fan

RULES = ROOT / "examples/alerts.yml"


def series_of(metrics):
    lines = (line for line in metrics.splitlines() if line.startswith("hitless_"))
    return dict(line.rsplit(" ", 1) for line in lines)


def test_each_alert_fires_on_its_fault_and_none_on_a_healthy_network(virtual, needs, tmp_path):
    def case(series, firing):
        """The network stays like this for 20 minutes."""
        inputs = [{"series": name, "values": f"{value}x20"} for name, value in series.items()]
        expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
        query = 'group by (alertname) (ALERTS{alertstate="firing"})'
        check = {"expr": query, "eval_time": "19m", "exp_samples": expected}
        return {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    needs(shutil.which("promtool"), "promtool is not installed. Run: scripts/test")
    r = virtual(fan({"f": ("a", 1)}))
    healthy = series_of(r.api.get("/metrics"))
    r.network.set_link(("s", "a"), False)
    r.network.run(1)
    cases = [
        case(healthy, []),
        case(series_of(r.api.get("/metrics")), ["HitlessServiceDown", "HitlessLinkFailed"]),
        case({}, ["HitlessNoLeader"]),
    ]
    for metric, value, alert in (
        ("leader", 0, "NoLeader"),
        ("state_writable", 0, "StateNotWritable"),
        ("ready", 0, "NotReady"),
        ("flows_losing", 1, "ServicesLosingPackets"),
        ("flows_sharing", 2, "ServicesNotApart"),
        ("flows_exposed", 1, "ServicesExposed"),
        ("reroutes_stalled", 1, "RerouteStalled"),
    ):
        assert f"hitless_{metric}" in healthy
        cases.append(case(healthy | {f"hitless_{metric}": value}, [f"Hitless{alert}"]))
    names = (rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"])
    assert all(name in json.dumps(cases) for name in names)
    (file := tmp_path / "test.yml").write_text(
        yaml.dump({"rule_files": [str(RULES)], "tests": cases})
    )
    for command in (["check", "rules", RULES], ["test", "rules", file]):
        done = subprocess.run(["promtool", *command], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
