"""A flow's `match`, between a file's spelling and its canonical form."""

import ipaddress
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
_PROTOCOL = {"tcp": header.TCP, "udp": header.UDP, "sctp": header.SCTP, "icmpv4": header.ICMP}
_WORDS = {
    "ip_proto": {**_PROTOCOL, "icmp": header.ICMP},
    "eth_type": {"ip": header.IPV4, "ipv4": header.IPV4, "ipv6": header.IPV6},
}
_ETH_TYPE = {"ipv4": header.IPV4, "icmpv4": header.IPV4, "ipv6": header.IPV6, "mpls": header.MPLS}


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


def match_to_dict(match: Match) -> dict[str, int | str]:
    """The match in a form that `parse_match` reads back."""
    return {field: _show(field, value, mask) for field, value, mask in match}


def _show(field: str, value: int, mask: int) -> int | str:
    parts = [value] if mask == FULL[field] else [value, mask]
    if field in ("eth_src", "eth_dst"):
        return "/".join(map(mac_text, parts))
    if field.startswith("ipv"):
        show = ip_text if WIDTH[field] == 32 else lambda n: str(ipaddress.IPv6Address(n))
        rest = FULL[field] ^ mask
        if rest and not rest & (rest + 1):
            return f"{show(value)}/{mask.bit_count()}"
        return "/".join(map(show, parts))
    if field == "vlan_vid":
        return (value & 0xFFF or value) if len(parts) == 1 else "any"
    return value


def _field(key: str, fields: _Fields) -> str:
    if key in ("tp_src", "tp_dst"):
        for name in ("tcp", "udp", "sctp"):
            if fields.get("ip_proto", (0,))[0] == _PROTOCOL[name]:
                return name + key[2:]
        raise ScenarioError(
            f"{key} is ambiguous without a protocol. "
            f"Write tcp{key[2:]} or udp{key[2:]}, or add ip_proto: 6 or 17"
        )
    if key in ("in_port", "in_phy_port", "metadata", "tunnel_id"):
        raise ScenarioError(f"{key} is not a header field, so it differs along a path. Remove it")
    field = _OLDER.get(key, key)
    if field not in WIDTH:
        raise ScenarioError(unknown("match field", key, [*WIDTH, *_OLDER]))
    return field


def _value(field: str, given: object, key: str) -> tuple[int, int]:
    word = given.strip().lower() if isinstance(given, str) else ""
    if field in ("eth_src", "eth_dst"):
        address, _, mask_text = word.partition("/")
        mask = parse_mac(mask_text) if mask_text else FULL[field]
        return parse_mac(address or given) & mask, mask
    if field.startswith("ipv"):
        return _prefix(field, given, word)
    if field == "vlan_vid":
        if word == "any":
            return header.VLAN_PRESENT, header.VLAN_PRESENT
        vlan = parse_integer(given, 0, FULL[field])
        # As in Ryu, vlan_vid 0 means untagged, and the 'present' bit may be written or not.
        return (vlan | header.VLAN_PRESENT if vlan or key == "dl_vlan" else 0), FULL[field]
    if key == "nw_tos":
        return parse_integer(given, 0, 255) >> 2, FULL[field]
    number = _WORDS.get(field, {}).get(word) or parse_integer(given, 0, FULL[field])
    if field == "eth_type" and number in (header.ARP, header.LLDP):
        raise ScenarioError(
            f"{quote(given)} is for the controller (ARP, LLDP). Match other traffic"
        )
    return number, FULL[field]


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
    def need(field: str, value: int, because: str) -> None:
        if fields.setdefault(field, (value, FULL[field]))[0] != value:
            raise ScenarioError(
                f"{because} needs {field} {value}, but the match implies {fields[field][0]}. "
                "Remove one of the fields, or make two flows"
            )

    for field in list(fields):
        family = field.partition("_")[0]
        if family in _PROTOCOL:
            need("ip_proto", _PROTOCOL[family], field)
        if family in _ETH_TYPE:
            need("eth_type", _ETH_TYPE[family], field)
    for field in list(fields):
        if field.startswith("ip_") and fields.get("eth_type", (0,))[0] != header.IPV6:
            need("eth_type", header.IPV4, field)
    if "vlan_pcp" in fields:
        tag = fields.setdefault("vlan_vid", (header.VLAN_PRESENT, header.VLAN_PRESENT))
        if not tag[0]:
            raise ScenarioError("vlan_pcp needs a tag, but vlan_vid is 0. Remove one of them")
