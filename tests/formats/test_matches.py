"""Matches, with the framework's own ofctl_rest conversion and packet parser as the oracles."""

import struct
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.lib.ofctl_v1_3 import to_match
from os_ken.lib.packet.packet import Packet
from os_ken.ofproto import ofproto_v1_3 as ofproto
from os_ken.ofproto import ofproto_v1_3_parser as parser

import hitless
from hitless.formats.flow import flow_to_dict
from hitless.formats.match import match_to_dict, parse_match
from hitless.model.match import FULL, WIDTH
from hitless.model.packets import frame_for

V4, V6 = {"eth_type": 0x0800}, {"eth_type": 0x86DD}
ICMP6 = {**V6, "ip_proto": 58}
MAC, MASKED_MAC = "02:1b:2c:3d:4e:5f", "02:1b:2c:3d:4e:5f/ff:00:00:00:0f:ff"
VLANS = (9, "9", 4095, 4105, "0x0000", "0x0", "0x1000", "0x1009", "0x1000/0x1000")
MASKED_VLANS = ("0x1010/0x1ff0", "0x1009/0xffff", "0x0009/0x0fff", "0x0000/0x1000", "4096/4096")
SPELLINGS = [
    *({k: v} for k in ("dl_src", "dl_dst", "eth_src", "eth_dst") for v in (MAC, MASKED_MAC)),
    *({k: v} for k in ("dl_type", "eth_type") for v in (0x88B5, "2048", "0x86dd")),
    *({k: v} for k in ("dl_vlan", "vlan_vid") for v in VLANS + MASKED_VLANS),
    {"dl_vlan": 0},
    {"vlan_vid": 9, "vlan_pcp": 6},
    {"vlan_vid": "0x1000/0x1000", "vlan_pcp": 0},
    *({**ip, k: 2} for ip in (V4, V6) for k in ("ip_dscp", "ip_ecn", "ip_proto", "nw_proto")),
    *(
        {**V4, k: v}
        for k in ("nw_src", "nw_dst", "ipv4_src", "ipv4_dst")
        for v in ("10.9.8.7", "10.9.8.7/20", "10.9.8.7/255.0.255.0")
    ),
    *(
        {**V6, k: v}
        for k in ("ipv6_src", "ipv6_dst")
        for v in ("2001:db8::7", "2001:db8::7/48", "2001:db8::7/ffff::ff")
    ),
    *(
        {**ip, "ip_proto": number, f"{name}_{end}": 443}
        for ip in (V4, V6)
        for name, number in (("tcp", 6), ("udp", 17), ("sctp", 132), ("tp", 6), ("tp", 17))
        for end in ("src", "dst")
    ),
    {**V4, "ip_proto": 1, "icmpv4_type": 3, "icmpv4_code": 4},
    {**V6, "ipv6_flabel": 0xABCDE},
    {**ICMP6, "icmpv6_type": 1, "icmpv6_code": 4},
    {**ICMP6, "icmpv6_type": 135, "ipv6_nd_target": "2001:db8::7", "ipv6_nd_sll": MAC},
    {**ICMP6, "icmpv6_type": 136, "ipv6_nd_target": "2001:db8::/64", "ipv6_nd_tll": MAC},
    *(
        {"eth_type": kind, "mpls_label": 77, "mpls_tc": 5, "mpls_bos": bottom}
        for kind in (0x8847, 0x8848)
        for bottom in (0, 1)
    ),
    *({"eth_type": 0x88E7, "pbb_isid": v} for v in (70_000, "0x21", "0x21/0xf0")),
    *({**V6, "ipv6_exthdr": v} for v in (1, 0x7C, "0x20/0x1F0")),
]


def scenario_with(match, **more):
    flows = {"f": {"demand": 1, "path": ["a", "b"], "match": match, **more}}
    return hitless.load_scenario({"links": [{"ends": ["a", "b"], "capacity": 1}], "flows": flows})


def number(field, value):
    return int.from_bytes(ofproto.oxm_from_user(field, value)[1])


def as_ryu_reads(match):

    for field, value in to_match(SimpleNamespace(ofproto_parser=parser), dict(match)).items():
        value, mask = value if isinstance(value, tuple) else (value, None)
        mask = FULL[field] & (-1 if mask is None else number(field, mask))
        yield field, number(field, value) & mask, mask


def headers_of(frame):

    found = {"vlan_vid": 0}
    for layer in reversed(Packet(frame).protocols):
        name = type(layer).__name__
        if name == "ethernet":
            found |= {"eth_src": layer.src, "eth_dst": layer.dst}
            found.setdefault("eth_type", layer.ethertype)
        elif name == "vlan":
            found |= {"vlan_vid": 0x1000 | layer.vid, "vlan_pcp": layer.pcp}
            found["eth_type"] = layer.ethertype
        elif name == "ipv4":
            found |= {"ipv4_src": layer.src, "ipv4_dst": layer.dst, "ip_proto": layer.proto}
            found["ip_dscp"], found["ip_ecn"] = divmod(layer.tos, 4)
        elif name == "ipv6":
            chain = [each.nxt for each in (layer, *layer.ext_hdrs)]
            bits = {59: 1, 50: 2, 51: 4, 60: 8, 44: 16, 43: 32, 0: 64}
            found |= {"ipv6_src": layer.src, "ipv6_dst": layer.dst, "ip_proto": chain[-1]}
            found["ipv6_exthdr"] = sum(bits.get(each, 0) for each in chain)
            found["ipv6_flabel"] = layer.flow_label
            found["ip_dscp"], found["ip_ecn"] = divmod(layer.traffic_class, 4)
        elif name in ("tcp", "udp", "sctp"):
            found |= {f"{name}_src": layer.src_port, f"{name}_dst": layer.dst_port}
        elif name == "icmp":
            found |= {"icmpv4_type": layer.type, "icmpv4_code": layer.code}
        elif name == "icmpv6":
            found |= {"icmpv6_type": layer.type_, "icmpv6_code": layer.code}
            if option := getattr(layer.data, "option", None):
                found["ipv6_nd_target"] = layer.data.dst
                found[f"ipv6_nd_{type(option).__name__[-3]}ll"] = option.hw_src
        elif name == "itag":
            found["pbb_isid"] = layer.sid
    if found["eth_type"] in (0x8847, 0x8848):  # The framework parses only the first of these.
        (top,) = struct.unpack_from("!I", frame, 14)
        found |= {"mpls_label": top >> 12, "mpls_tc": top >> 9 & 7, "mpls_bos": top >> 8 & 1}
    return {field: number(field, value) for field, value in found.items()}


def test_the_spellings_cover_every_field():
    assert {field for match in SPELLINGS for field, _, _ in as_ryu_reads(match)} == set(WIDTH)


@pytest.mark.parametrize("match", SPELLINGS, ids=str)
def test_a_match_means_what_it_does_to_ryu_and_reads_back(match):
    ours = scenario_with(match).flows["f"].match
    assert ours == tuple(sorted(as_ryu_reads(match)))
    assert parse_match(match_to_dict(ours), None) == ours


@pytest.mark.parametrize("size", [128, 1001])
@pytest.mark.parametrize("match", SPELLINGS, ids=str)
def test_the_lab_builds_a_frame_that_the_match_accepts(match, size):
    scenario = scenario_with(match)
    flow = scenario.flows["f"]
    frame = frame_for(flow, scenario.network, size)
    seen = headers_of(frame)
    assert tuple((field, seen[field] & mask, mask) for field, _, mask in flow.match) == flow.match
    assert len(frame) >= size and frame.endswith(bytes(16))


@given(st.lists(st.sampled_from(SPELLINGS), min_size=2, max_size=3))
def test_any_mixture_is_explained_or_reads_back(parts):
    try:
        match = parse_match({key: value for part in parts for key, value in part.items()}, None)
    except hitless.ScenarioError as error:
        assert "Remove" in error.problem or "ambiguous" in error.problem
    else:
        assert parse_match(match_to_dict(match), None) == match


@pytest.mark.parametrize(
    ("match", "meant"),
    [
        ({"vlan_vid": 0}, {"vlan_vid": 0}),
        ({"dl_vlan": "0x0000"}, {"vlan_vid": 0}),
        ({"vlan_vid": "0x64"}, {"vlan_vid": 100}),
        ({"vlan_pcp": 1}, {"vlan_pcp": 1, "vlan_vid": "any"}),
        ({"mpls_tc": 1}, {"eth_type": 0x8847, "mpls_tc": 1}),
        ({"ipv6_nd_tll": MAC}, {**ICMP6, "icmpv6_type": 136, "ipv6_nd_tll": MAC}),
    ],
)
def test_short_forms_are_completed(match, meant):
    assert match_to_dict(parse_match(match, None)) == meant


def test_an_address_left_open_beside_hosts_stays_open():
    flow = scenario_with({"ipv4_src": "0.0.0.0/0"}, to="b").flows["f"]
    assert "ipv4_src" not in [field for field, _, _ in flow.match]
    assert scenario_with(**flow_to_dict(flow)).flows["f"] == flow


@pytest.mark.parametrize(
    "match",
    [
        *({key: 1} for key in ("in_port", "in_phy_port", "metadata", "tunnel_id", "reg0")),
        *({f"arp_{key}": 1} for key in ("op", "spa", "tpa", "sha", "tha")),
        *({key: 1} for key in ("tcp_flags", "pbb_uca", "ip_frag", "priority")),
        {"nw_dst": "10.0.0.1", "dl_type": 2054},
        {"eth_type": "lldp"},
    ],
    ids=str,
)
def test_what_cannot_apply_is_refused_without_a_guess(match):
    with pytest.raises(hitless.ScenarioError, match="cannot apply to a flow") as caught:
        scenario_with(match)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("match", "words"),
    [
        ({"dl_vlan": "0x0009"}, "write 9 or '0x1009'"),
        ({"dl_vlan": 0xFFFF}, "Write '0x0000'"),
        ({"dl_vlan": "0x0000", "vlan_pcp": 1}, "needs a tag"),
        ({"tcp_dst": "0x50/0xf0"}, "allows none on tcp_dst"),
        ({"ipv6_nd_target": "::1"}, "135 or 136"),
        ({"ipv6_nd_sll": MAC, "icmpv6_type": 136}, "needs icmpv6_type 135"),
        ({"ipv6_flabel": 1, **V4}, "needs eth_type 34525"),
        ({"vlan_id": 1}, "Did you mean 'vlan_vid'"),
    ],
)
def test_a_match_that_can_mean_nothing_is_explained(match, words):
    with pytest.raises(hitless.ScenarioError, match=words):
        scenario_with(match)
