"""The rules that probes meet."""

from hitless.model.match import FULL, PROBE, Match
from hitless.rollout.rules.entries import CONTROL_PRIORITY, PROBE_PRIORITY, Key, Rule

PROBE_SOURCE, BOUNCE_SOURCE, BYPASS_SOURCE = 0x024869746C01, 0x024869746C02, 0x024869746C03
MARKER_SOURCE, MARKER_TARGET = 0x024869746C04, 0x024869746C05


def _probes_from(source: int) -> Match:
    """Probes are not LLDP frames, as a switch's own agent takes those before its table does."""
    return ("eth_src", source, FULL["eth_src"]), ("eth_type", PROBE, 0xFFFF)


CANARY = Rule(PROBE_PRIORITY, _probes_from(PROBE_SOURCE))
"""Writes the token of the switch's latest write into a probe, and sends it to the controller."""
ECHO = Rule(PROBE_PRIORITY, _probes_from(BOUNCE_SOURCE))
"""Sends a probe back, so that a neighbour can test a switch that the controller cannot reach."""
BYPASS_END = Rule(PROBE_PRIORITY, (*_probes_from(BYPASS_SOURCE), ("vlan_vid", 0, FULL["vlan_vid"])))
"""Hands over a probe that has come through a bypass, and so has lost its tag."""
MARKER_RULES = frozenset(
    Rule(PROBE_PRIORITY, ((name, address, FULL[name]),))
    for name, address in (("eth_src", MARKER_SOURCE), ("eth_dst", MARKER_TARGET))
)
"""They hand over any frame from the one address or to the other, whatever its other headers."""
ON_EVERY_SWITCH = frozenset({CANARY, ECHO, *MARKER_RULES})
TRIAL_MATCH, MASK_TRIAL_MATCH = _probes_from(0x024869746C06), _probes_from(0x024869746C07)
"""No frame has either, so a rule with one can be tried out beside live traffic."""
LISTENER = Rule(CONTROL_PRIORITY, CANARY.match)
"""In the canary's place where probes only check the cabling."""


def is_control(key: Key) -> bool:
    """Whether the entry is for probes or for neighbour discovery, and carries no flow."""
    return isinstance(key, Rule) and key.priority in (CONTROL_PRIORITY, PROBE_PRIORITY)
