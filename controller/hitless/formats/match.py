"""A flow's `match`, between a file's spelling and its canonical form."""

import ipaddress
import re
from collections.abc import Mapping

from hitless.formats.schema import unknown, within
from hitless.formats.values import ip_text, mac_text, parse_integer, parse_mac
from hitless.model import match as header
from hitless.model.errors import ScenarioError, quote
from hitless.model.match import FULL, WIDTH, Match
from hitless.model.network import Host

_Fields = dict[str, tuple[int, int]]

_OLDER = {
    "dl_src": "eth_src",
    "dl_dst": "eth_dst",
    "dl_type": "eth_type",
    "dl_vlan": "vlan_vid",
    "dl_vlan_pcp": "vlan_pcp",
    "nw_src": "ipv4_src",
    "nw_dst": "ipv4_dst",
    "nw_proto": "ip_proto",
    "nw_tos": "ip_dscp",
    "icmp_type": "icmpv4_type",
    "icmp_code": "icmpv4_code",
}
_PORTS = {"tcp": header.TCP, "udp": header.UDP, "sctp": header.SCTP}
_WORDS = {
    "ip_proto": {**_PORTS, "icmp": header.ICMP, "icmpv4": header.ICMP},
    "eth_type": {
        "ip": header.IPV4,
        "ipv4": header.IPV4,
        "ipv6": header.IPV6,
        "arp": header.ARP,
        "lldp": header.LLDP,
    },
}
_MASKED_NUMBERS = ("vlan_vid", "ipv6_flabel", "ipv6_exthdr", "pbb_isid")

# Fields by the start of their names, what they depend on, and the values that it may have. The
# first value is filled in. A row comes before the rows for what it fills in.
_PREREQUISITES: tuple[tuple[str, str, tuple[int, ...]], ...] = (
    ("ipv6_nd_sll", "icmpv6_type", (header.SOLICITATION,)),
    ("ipv6_nd_tll", "icmpv6_type", (header.ADVERTISEMENT,)),
    ("ipv6_nd_target", "icmpv6_type", (header.SOLICITATION, header.ADVERTISEMENT)),
    *((name, "ip_proto", (number,)) for name, number in _PORTS.items()),
    ("icmpv4", "ip_proto", (header.ICMP,)),
    ("icmpv6", "ip_proto", (header.ICMPV6,)),
    ("icmpv4", "eth_type", (header.IPV4,)),
    ("icmpv6", "eth_type", (header.IPV6,)),
    ("ipv4", "eth_type", (header.IPV4,)),
    ("ipv6", "eth_type", (header.IPV6,)),
    ("mpls", "eth_type", (header.MPLS, header.MPLS_MULTICAST)),
    ("pbb", "eth_type", (header.PBB,)),
    ("ip_", "eth_type", (header.IPV4, header.IPV6)),
)

# Real names that no flow can use. A guess at what was meant would mislead.
_INAPPLICABLE = {
    r"in_(phy_)?port\w*|metadata|tun(nel)?_\w+|x*reg\d+|ct_\w+|pkt_mark|actset_output"
    r"|packet_type|conj_id|recirc_id|dp_hash": (
        "it is not a header field, so it differs along a path"
    ),
    r"arp_\w+": "ARP is for the controller",
    r"tcp_flags\w*|pbb_uca|(ip|nw)_frag|(ip|nw|mpls)_ttl|vlan_tci|nsh_\w+|\w+_nxm": (
        "it is not a field of OpenFlow 1.3"
    ),
    r"priority|actions|instructions|cookie\w*|table(_id)?|dpid|(idle|hard)_timeout|out_port": (
        "it is part of a rule, and Hitless writes the rules"
    ),
}


def parse_match(given: Mapping[str, object], hosts: tuple[Host, Host] | None) -> Match:
    """The hosts' addresses, narrowed or overridden by `given`, with prerequisites filled in."""
    fields: _Fields = {}
    for key in sorted(given, key=lambda key: key.startswith("tp_")):
        with within(key):
            field = _field(key, fields)
            if field in fields:
                raise ScenarioError(f"{field} is given twice, under two names. Remove one")
            fields[field] = _value(field, given[key], key)
    _add_prerequisites(fields)
    if hosts:
        fields.setdefault("eth_type", (header.IPV4, 0xFFFF))
        for end, host in zip(("src", "dst"), hosts, strict=True):
            if fields["eth_type"][0] == header.IPV4:
                fields.setdefault(f"ipv4_{end}", (host.ip, FULL["ipv4_src"]))
            else:
                fields.setdefault(f"eth_{end}", (host.mac, FULL["eth_src"]))
    return tuple(sorted((name, value, mask) for name, (value, mask) in fields.items() if mask))


def match_to_dict(match: Match, by_hosts: bool = False) -> dict[str, int | str]:
    """The match in a form that `parse_match` reads back, beside hosts if `by_hosts`."""
    shown = {field: _show(field, value, mask) for field, value, mask in match}
    if by_hosts:
        # An address that is left open has to say so, or the host's would be filled in.
        family = "ipv4" if shown.get("eth_type") == header.IPV4 else "eth"
        for field in (f"{family}_src", f"{family}_dst"):
            shown.setdefault(field, _show(field, 0, 0))
    return shown


def _show(field: str, value: int, mask: int) -> int | str:
    parts = [value] if mask == FULL[field] else [value, mask]
    if WIDTH[field] == 48:
        return "/".join(map(mac_text, parts))
    if WIDTH[field] in (32, 128):
        show = ip_text if WIDTH[field] == 32 else lambda n: str(ipaddress.IPv6Address(n))
        rest = FULL[field] ^ mask
        if rest and not rest & (rest + 1):
            return f"{show(value)}/{mask.bit_count()}"
        return "/".join(map(show, parts))
    if field == "vlan_vid" and value == mask == header.VLAN_PRESENT:
        return "any"
    if len(parts) == 2:
        return f"{value:#06x}/{mask:#06x}"
    return (value & 0xFFF or value) if field == "vlan_vid" else value


def _field(key: str, fields: _Fields) -> str:
    if key in ("tp_src", "tp_dst"):
        for name, number in _PORTS.items():
            if fields.get("ip_proto", (0,))[0] == number:
                return name + key[2:]
        raise ScenarioError(
            f"{key} is ambiguous without a protocol. "
            f"Write tcp{key[2:]} or udp{key[2:]}, or add ip_proto: 6 or 17"
        )
    if (field := _OLDER.get(key, key)) in WIDTH:
        return field
    for names, reason in _INAPPLICABLE.items():
        if re.fullmatch(names, key.lower()):
            raise ScenarioError(f"{quote(key)} cannot apply to a flow: {reason}. Remove it")
    raise ScenarioError(unknown("match field", key, [*WIDTH, *_OLDER, "tp_src", "tp_dst"]))


def _value(field: str, given: object, key: str) -> tuple[int, int]:
    word = given.strip().lower() if isinstance(given, str) else ""
    value_text, slash, mask_text = word.partition("/")
    if WIDTH[field] == 48:
        mask = parse_mac(mask_text) if mask_text else FULL[field]
        return parse_mac(value_text or given) & mask, mask
    if WIDTH[field] in (32, 128):
        return _prefix(field, given, word)
    if slash:
        if field not in _MASKED_NUMBERS:
            raise ScenarioError(
                f"{quote(given)} has a mask, and OpenFlow 1.3 allows none on {field}. "
                "Give one value, and make a flow for each other"
            )
        # A mask may fill the field's whole bytes, as in 0x1005/0xffff.
        mask = parse_integer(mask_text, 0, 256 ** -(-WIDTH[field] // 8) - 1) & FULL[field]
        return parse_integer(value_text, 0, FULL[field]) & mask, mask
    if field == "vlan_vid":
        if word == "any":
            return header.VLAN_PRESENT, header.VLAN_PRESENT
        return _vlan(given, word, key), FULL[field]
    if key == "nw_tos":
        return parse_integer(given, 0, 255) >> 2, FULL[field]
    number = _WORDS.get(field, {}).get(word) or parse_integer(given, 0, FULL[field])
    if field == "eth_type" and number in (header.ARP, header.LLDP):
        raise ScenarioError(
            f"{quote(given)} cannot apply to a flow: ARP and LLDP are for the controller. "
            "Match other traffic"
        )
    return number, FULL[field]


def _vlan(given: object, word: str, key: str) -> int:
    """In ofctl_rest, a decimal is a tag's id. Hexadecimal is the field, 'present' bit and all."""
    if word in ("0xffff", "65535") or given == 0xFFFF:
        raise ScenarioError(f"{quote(given)} is OpenFlow 1.0's 'no tag'. Write '0x0000'")
    vlan = parse_integer(given, 0, FULL["vlan_vid"])
    # `vlan_vid: 0` is untagged as in Ryu's OFPMatch, and scenario files rely on it.
    if not vlan and (word.startswith("0x") or key == "vlan_vid"):
        return 0
    if re.fullmatch("0x0...", word):
        raise ScenarioError(
            f"{quote(given)} lacks the bit that marks a tag, so in Ryu it matches no packet. "
            f"For VLAN {vlan}, write {vlan} or '{vlan | header.VLAN_PRESENT:#x}'"
        )
    return vlan | header.VLAN_PRESENT


def _prefix(field: str, given: object, word: str) -> tuple[int, int]:
    kind = ipaddress.IPv4Address if WIDTH[field] == 32 else ipaddress.IPv6Address
    address, slash, length = word.partition("/")
    try:
        mask = FULL[field]
        if length.isdigit() and int(length) <= WIDTH[field]:
            mask ^= mask >> int(length)
        elif slash:
            mask = int(kind(length))
        return int(kind(address)) & mask, mask
    except ValueError:
        example = "10.0.1.0/24" if WIDTH[field] == 32 else "2001:db8::/32"
        raise ScenarioError(f"{quote(given)} is not an address. Write it as {example}") from None


def _add_prerequisites(fields: _Fields) -> None:
    if "ipv6_nd_target" in fields and fields.keys().isdisjoint(
        ("icmpv6_type", "ipv6_nd_sll", "ipv6_nd_tll")
    ):
        raise ScenarioError("ipv6_nd_target is ambiguous alone. Add icmpv6_type: 135 or 136")
    for start, needed, allowed in _PREREQUISITES:
        for field in [field for field in fields if field.startswith(start)]:
            if (value := fields.setdefault(needed, (allowed[0], FULL[needed]))[0]) not in allowed:
                raise ScenarioError(
                    f"{field} needs {needed} {' or '.join(map(str, allowed))}, but the match "
                    f"implies {value}. Remove one of the fields, or make two flows"
                )
    if "vlan_pcp" in fields:
        value, mask = fields.get("vlan_vid", (0, 0))
        if mask & ~value & header.VLAN_PRESENT:
            raise ScenarioError("vlan_pcp needs a tag, but the match is untagged. Remove one")
        fields["vlan_vid"] = value | header.VLAN_PRESENT, mask | header.VLAN_PRESENT
