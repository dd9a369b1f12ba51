"""`hitless simulate`."""

import time
from typing import Annotated

from hitless.cli import options as o
from hitless.cli.output import end_on_sigterm
from hitless.formats.values import parse_duration
from hitless.model.errors import listing
from hitless.model.units import count


def command(
    file: o.File,
    controller: Annotated[
        str,
        o.option(
            "--controller",
            "The controller's OpenFlow address. Add standbys after commas.",
            "HOST:PORT",
        ),
    ] = o.OPENFLOW,
    delay: Annotated[
        str, o.option("--delay", "The longest that a switch takes over a round.", "TIME")
    ] = "20ms",
    lag: Annotated[
        str, o.option("--lag", "How long after its barrier reply a rule takes effect.", "TIME")
    ] = "0",
    queue: Annotated[str, o.option("--queue", "How long packets wait on each link.", "TIME")] = "0",
) -> None:
    """Run the file's switches, simulated, against a controller.

    They print every drop, loop or overload that their own tables show for the file's flows,
    from when each first arrives.
    """
    from hitless.formats.address import parse_address
    from hitless.lab.simulation import SimulatedNetwork
    from hitless.library import load_scenario

    addresses = [o.read("--controller", parse_address, text) for text in controller.split(",")]
    scenario = load_scenario(file)
    end_on_sigterm()
    given = {"delay": delay, "lag": lag, "queue": queue}
    times = {name: o.read(f"--{name}", parse_duration, text) for name, text in given.items()}
    network = SimulatedNetwork(scenario, addresses[0], check=True, standbys=addresses[1:], **times)
    # These switches start empty, whatever a controller with a stored state believes of them.
    network.plane.from_arrival = True
    with network:
        switches = count(len(network.switches), "switch")
        print(
            f"Simulating {switches} for {listing(map(str, addresses))}. Ctrl-C stops.", flush=True
        )
        while True:
            time.sleep(0.2)
            while network.plane.violations:
                print(f"violation: {network.plane.violations.pop(0)}", flush=True)
