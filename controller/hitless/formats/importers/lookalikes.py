"""Recognising files that describe a network but cannot be imported, to say what they are."""

import re
from collections.abc import Callable
from typing import Any

from hitless.formats.importers.entries import items_of
from hitless.model.errors import ScenarioError

_DISCOVER = "Point the running switches at `hitless discover`, which prints their scenario file"
_ONOS_SECTIONS = ("devices", "links", "ports", "hosts", "apps")
# ONOS keeps settings under the id of a device, link, port or host, or under an application's name.
_ONOS_SUBJECT = re.compile(r"\w+:|org\.\w+\.")


def refuse_lookalike(data: Any) -> None:
    """Raise an error that names the kind of this JSON or YAML document, if it is a known one."""
    if _is_onos_configuration(data):
        raise ScenarioError(
            f"is an ONOS network configuration (netcfg), which cannot be imported. {_DISCOVER}, "
            "or import ONOS's answers to /onos/v1/devices, /links and /hosts"
        )
    for kind, fits in _OTHER_KINDS.items():
        if fits(data):
            raise ScenarioError(f"is {kind}, which cannot be imported. {_DISCOVER}")


def _mapping(data: Any, key: str) -> dict[str, Any]:
    """The mapping under `key`, or an empty one, whatever `data` turns out to be."""
    found = data.get(key) if isinstance(data, dict) else None
    return found if isinstance(found, dict) else {}


def _is_onos_configuration(data: Any) -> bool:
    for section in _ONOS_SECTIONS:
        for subject, settings in _mapping(data, section).items():
            if _ONOS_SUBJECT.match(subject) and isinstance(settings, dict):
                return True
    return False


def _is_miniedit(data: Any) -> bool:
    nodes = items_of(data, "switches") + items_of(data, "hosts")
    return any("hostname" in _mapping(node, "opts") for node in nodes)


def _is_containerlab(data: Any) -> bool:
    is_export = isinstance(data, dict) and data.get("type") == "clab"
    return is_export or bool(_mapping(_mapping(data, "topology"), "nodes"))


def _is_gns3(data: Any) -> bool:
    return any("node_id" in node for node in items_of(_mapping(data, "topology"), "nodes"))


def _is_opendaylight(data: Any) -> bool:
    if any("topology-id" in topology for topology in items_of(data, "topology")):
        return True
    return isinstance(data, dict) and any("network-topology" in key for key in data)


def _is_floodlight(data: Any) -> bool:
    entries = data if isinstance(data, list) else []
    return any(isinstance(x, dict) and ("src-switch" in x or "switchDPID" in x) for x in entries)


_OTHER_KINDS: dict[str, Callable[[Any], bool]] = {
    "a MiniEdit file": _is_miniedit,
    "a containerlab topology": _is_containerlab,
    "a GNS3 project": _is_gns3,
    "an OpenDaylight topology": _is_opendaylight,
    "a Floodlight topology": _is_floodlight,
}
