"""`hitless export`."""

from hitless.cli import options as o
from hitless.cli.option_groups import Remote
from hitless.cli.output import print_scenario


def command(client: Remote, as_json: o.Json = False) -> None:
    """Print the running network as a scenario file, with its flows and circuits at home."""
    print_scenario(client.get("/v1/scenario"), as_json)
