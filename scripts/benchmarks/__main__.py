"""Run the benchmarks. Each prints its figures beside a baseline from the same run."""

import argparse
import platform
import sys
from collections.abc import Callable

from hitless.lab import private
from scripts.benchmarks import (
    availability,
    controller,
    healing,
    hidden_loss,
    loss,
    page,
    paths,
    planning,
    protection,
    standby,
)

BENCHMARKS: dict[str, Callable[[], None]] = {
    "two-flows": planning.two_flows,
    "waypoints": planning.waypoints,
    "long-paths": planning.long_paths,
    "long-tangles": planning.long_tangles,
    "experiment": planning.experiment,
    "many-flows": planning.many_flows,
    "ten-thousand": planning.ten_thousand,
    "tight": planning.tight,
    "real-demands": planning.real_demands,
    "drain": planning.drain,
    "real-drains": paths.real_drains,
    "abilene-day": paths.abilene_day,
    "repetita": paths.repetita,
    "one-path": paths.one_path,
    "coverage": protection.coverage,
    "bypasses": protection.planning,
    "loading": planning.loading,
    "start-up": planning.start_up,
    "round": controller.one_round,
    "latency": controller.latency,
    "scale": controller.scale,
    "restart": standby.restart,
    "together": controller.together,
    "probing": controller.probing,
    "pauses": controller.pauses,
    "heal-backbone": healing.backbone_failures,
    "heal-waiting": healing.waiting_flows,
    "idle": controller.idle,
    "reconnects": controller.reconnects,
    "page": page.responsiveness,
}
IN_MININET: dict[str, Callable[[], object]] = {
    "loss": loss.healthy,
    "read-back": loss.read_back,
    "bursts": loss.bursts,
    "lag": loss.lag,
    "cache": loss.full_cache,
    "queues": hidden_loss.queues,
    "lossy-link": hidden_loss.lossy_link,
    "policing": hidden_loss.policing,
    "circuits": loss.circuits,
    "new-ends": loss.new_ends,
    "heal": loss.healing,
    "heal-many": healing.many_flows,
    "heal-circuits": healing.many_circuits,
    "protection": protection.outages,
    "hot-link": loss.rebalance_by_measured_rates,
    "failures": loss.random_failures,
    "take-overs": standby.take_overs,
    "availability": availability.against_packets,
}


def main() -> None:
    names = [*BENCHMARKS, *IN_MININET]
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(names)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"unknown benchmark {min(unknown)!r}. Use one of: {', '.join(names)}")
    chosen = arguments.names or names
    if private.inside():
        IN_MININET[chosen[0]]()
        return
    print(f"Python {platform.python_version()} on {platform.machine()}")
    for number, name in enumerate(chosen, 1):
        print(f"\n[{number}/{len(chosen)}] {name}", flush=True)
        if name in BENCHMARKS:
            BENCHMARKS[name]()
        elif why := private.obstacle():
            print(f"  skipped: {why}")
        elif private.run_privately([sys.executable, "-m", __package__, name]):
            sys.exit(1)


if __name__ == "__main__":
    main()
