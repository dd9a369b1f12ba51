"""Next-hop rules as OpenFlow 1.3 messages."""

from collections.abc import Callable

from hitless.model.match import FLOW_PRIORITY, Match
from hitless.openflow import actions, rules
from hitless.openflow.actions import ALL_BITS, NEXT_HOP_TABLE
from hitless.openflow.flow_stats import listed_rules, read_match, split
from hitless.rollout.rules.entries import COOKIE, UNKNOWN, Body, Key, NextHop, Rule, ToGroup


def _as_rule(key: NextHop) -> Rule:
    match: Match = (("metadata", key.label, ALL_BITS),)
    if key.in_port:
        return Rule(FLOW_PRIORITY + 1, (("in_port", key.in_port, 0xFFFFFFFF), *match))
    return Rule(FLOW_PRIORITY, match)


def messages(next_xid: Callable[[], int], key: NextHop, body: int | ToGroup | None) -> bytes:
    instructions = None
    if body is not None:
        work = actions.to_group(body.number) if isinstance(body, ToGroup) else actions.output(body)
        instructions = actions.applying(work)
    return rules.set_rule(next_xid(), NEXT_HOP_TABLE, _as_rule(key), instructions)


def list_all(xid: int) -> bytes:
    return rules.list_table(xid, table=NEXT_HOP_TABLE)


def entries_in(reply: bytes) -> dict[Key, Body] | None:
    if (listed := listed_rules(reply)) is None:
        return None
    found: dict[Key, Body] = {}
    for priority, timeouts, cookie, _, _, body in listed:
        fields, instructions = split(body)
        match = read_match(fields)
        values = {name: value for name, value, _ in match}
        key = NextHop(values.get("metadata", 0), values.get("in_port", 0))
        if cookie == COOKIE and _as_rule(key) == (priority, match):
            found[key] = UNKNOWN if timeouts else _body(actions.applied(instructions) or b"")
    return found


def _body(work: bytes) -> Body:
    if group := actions.group_in(work):
        return ToGroup(group)
    return actions.decode(work) or UNKNOWN
