"""`hitless serve`."""

import gc
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from hitless.cli import options as o
from hitless.formats.values import parse_duration, parse_ids
from hitless.model.errors import ScenarioError, quote

if TYPE_CHECKING:
    from hitless.store.location import DatabaseUrl

log = logging.getLogger("hitless")


def _ids_option(kind: str, usual: str) -> Any:
    text = f"The {kind} ids that Hitless may own. [default: {usual}, or lower if a switch says so]"
    return o.option(f"--{kind}-ids", text, "FIRST-LAST")


def command(
    file: o.File,
    state: Annotated[
        str | None,
        o.option(
            "--state",
            "The state file, or a postgresql:// URL that a standby can share. "
            "[default: a file for each scenario file, under ~/.local/state/hitless]",
            "PATH|URL",
        ),
    ] = None,
    confirm: o.Confirm = "probes",
    settle: o.Settle = None,
    openflow: o.OpenFlow = o.OPENFLOW,
    rest: Annotated[
        str, o.option("--rest", "The REST address. Any but loopback needs --token.", "HOST:PORT")
    ] = "127.0.0.1:8080",
    advertise: Annotated[
        str | None,
        o.option(
            "--advertise", "The address that standbys give for this one. [default: --rest]", "URL"
        ),
    ] = None,
    token: o.Token = None,
    tokens: Annotated[
        Path | None,
        o.option("--tokens", "Named tokens, one a line: NAME read|write TOKEN.", "FILE"),
    ] = None,
    revert: Annotated[
        str | None,
        o.option("--revert", "Take flows home once that has been healthy for this long.", "TIME"),
    ] = None,
    heal: Annotated[bool, o.option("--heal", "Move flows off dead links and switches.")] = False,
    protect: Annotated[
        bool, o.option("--protect", "Give bypasses to every flow that does not say otherwise.")
    ] = False,
    police: Annotated[
        bool, o.option("--police", "Hold every flow that does not say otherwise to its demand.")
    ] = False,
    queue_delay: Annotated[
        str,
        o.option(
            "--queue-delay",
            "The longest that a packet waits on one link, where markers may miss its queue.",
            "TIME",
        ),
    ] = "0",
    hold_down: Annotated[
        str,
        o.option(
            "--hold-down",
            "How long a repaired link is left unused, and a switch may be unreachable.",
            "TIME",
        ),
    ] = "5s",
    timeout: Annotated[
        str,
        o.option(
            "--timeout", "How long a switch may take to answer, or a link to pass a probe.", "TIME"
        ),
    ] = "3s",
    audit: Annotated[
        str, o.option("--audit", "The time between checks of each table.", "TIME")
    ] = "10s",
    meter_ids: Annotated[str | None, _ids_option("meter", "16384-32767")] = None,
    group_ids: Annotated[str | None, _ids_option("group", "0x48690000-0x4869ffff")] = None,
    rest_cert: Annotated[
        Path | None, o.option("--rest-cert", "Serve REST over TLS.", "PEM")
    ] = None,
    rest_key: Annotated[
        Path | None, o.option("--rest-key", "The key of --rest-cert.", "PEM")
    ] = None,
    openflow_cert: Annotated[
        Path | None, o.option("--openflow-cert", "Serve OpenFlow over TLS.", "PEM")
    ] = None,
    openflow_key: Annotated[
        Path | None, o.option("--openflow-key", "The key of --openflow-cert.", "PEM")
    ] = None,
    openflow_ca: Annotated[
        Path | None,
        o.option("--openflow-ca", "The authority of the switches' certificates.", "PEM"),
    ] = None,
    log_json: Annotated[bool, o.option("--log-json", "Log JSON, one object a line.")] = False,
) -> None:
    """Run the controller.

    It installs the file's flows on their paths. It does not start the file's reroute.
    """
    from hitless.cli import logs
    from hitless.formats.address import is_loopback, parse_address, parse_url
    from hitless.formats.tokens import usable_token
    from hitless.rollout.settings import Settings
    from hitless.store.location import default_path, parse_location

    settings = Settings(
        o.settle(settle),
        o.read("--timeout", _some_time, timeout),
        o.read("--audit", _some_time, audit),
        heal,
        o.read("--hold-down", parse_duration, hold_down),
        probes=confirm == "probes",
        protect=protect,
        police=police,
        revert=None if revert is None else o.read("--revert", parse_duration, revert),
        queue_delay=o.read("--queue-delay", parse_duration, queue_delay),
        meter_ids=None if meter_ids is None else o.read("--meter-ids", parse_ids, meter_ids),
        group_ids=None if group_ids is None else o.read("--group-ids", parse_ids, group_ids),
    )
    addresses = o.read("--openflow", parse_address, openflow), o.read("--rest", parse_address, rest)
    place = o.read("--state", parse_location, state) if state else default_path(file)
    advertised = o.read("--advertise", parse_url, advertise) if advertise else None
    token = None if token is None else usable_token(token)
    if token is None and tokens is None and not is_loopback(addresses[1].host):
        raise ScenarioError(
            f"{quote(rest)} is open to other machines. Set a token, in HITLESS_TOKEN",
            source="--rest",
        )
    if rest_key and not rest_cert:
        raise ScenarioError("needs its certificate. Add --rest-cert", source="--rest-key")
    if (openflow_cert or openflow_key or openflow_ca) and not (openflow_cert and openflow_ca):
        raise ScenarioError(
            "OpenFlow over TLS needs both --openflow-cert and --openflow-ca. Give both"
        )
    logs.set_up(log_json)
    _warn_of_unused_variable(place)
    gc.disable()  # Nearly all that start-up makes is kept. The server turns it on again.

    from hitless.openflow.listener import Certificates
    from hitless.server import Endpoints, serve

    openflow_tls = Certificates(openflow_cert, openflow_key, openflow_ca) if openflow_cert else None
    rest_tls = Certificates(rest_cert, rest_key) if rest_cert else None
    serve(
        file,
        place,
        settings,
        Endpoints(*addresses, token, openflow_tls, rest_tls, advertised, tokens),
    )


def _warn_of_unused_variable(place: "Path | DatabaseUrl") -> None:
    """Controllers that are meant to share a database would each lead, from a state of its own."""
    from hitless.store.location import DatabaseUrl, parse_location

    text = os.environ.get("HITLESS_STATE")
    if not text:
        return
    try:
        named = parse_location(text)
    except ScenarioError:
        named = None
    if isinstance(named, Path) and isinstance(place, Path):
        is_same = os.path.realpath(named) == os.path.realpath(place)
    else:
        is_same = named == place
    if is_same:
        return
    if not isinstance(named, DatabaseUrl):
        other = "something else"  # It may be a mistyped URL, with a password anywhere in it.
    elif str(named) == str(place):
        other = "it with another password or other parameters"
    else:
        other = str(named)
    log.warning(
        "--state names %s, and HITLESS_STATE names %s. --state wins. Remove one of them",
        *(place, other),
    )


def _some_time(text: str) -> float:
    if (seconds := parse_duration(text)) < 0.01:
        raise ScenarioError(f"{quote(text)} is too short. Give 10ms or more")
    return seconds
