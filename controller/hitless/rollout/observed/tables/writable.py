"""Which of the entries that differ from what is wanted may be written now, and which must wait."""

from collections.abc import Iterable

from hitless.rollout.observed.tables.table import LONGEST_PAUSE, Table
from hitless.rollout.rules.entries import DROP, Key, NextHop, Rule, label_in, meter_in
from hitless.rollout.rules.isolation import guards_tag, tag_carried_by

TAKEN = "another application has a rule with the same match and priority"
_UNGUARDED = "it lacks a rule that keeps hosts from sending this tag"
_NO_NEXT_HOP = "it lacks the next-hop rule that this rule leads to"


def writable(table: Table, now: float) -> list[Key]:
    """An entry that would do harm is marked as refused, as if the switch had said so."""
    may_retry = not table.refused or now >= table.retry_at
    keys = [key for key in table.differing if may_retry or key not in table.refused]
    if table.withheld or table.recalled:
        keys = [key for key in keys if key not in table.withheld and key not in table.recalled]
    to_go = {key for key in keys if not (isinstance(key, Rule) or key in table.wanted)}
    if to_go and table.may_hold(lambda body: label_in(body) or meter_in(body)):
        # Removing a next hop, a group or a meter would cut off whatever still leads to it.
        keys = [key for key in keys if key not in to_go]
    depends_on_guards = DROP in table.differing.values() or any(map(tag_carried_by, keys))
    if depends_on_guards and (missing := table.missing_guards):
        # One mask may be giving way to several, and it guards their tags until they are there.
        keys = [key for key in keys if table.differing[key] != DROP]
        keys = _without_unguarded(table, keys, missing)
    if table.besides_rules:
        keys = _without_dead_ends(table, keys)
    if not (table.foreign or table.losses.confuses_masks):
        return keys
    return [key for key in keys if not _would_replace(table, key, now)]


def _without_unguarded(table: Table, keys: list[Key], missing: list[Key]) -> list[Key]:
    """A rule for a circuit's tag is added only once no host can send that tag in."""
    old = [key for key, held in table.differing.items() if held == DROP]
    given_up = (table.refused.keys() - keys).intersection(missing)
    waiting = set()
    for key in keys:
        tag = tag_carried_by(key) if table.differing[key] is None else None
        if tag is None or not _any_guards(missing, tag) or _any_guards(old, tag):
            continue
        waiting.add(key)
        _hold_back(table, key, _UNGUARDED if _any_guards(given_up, tag) else None)
    return [key for key in keys if key not in waiting]


def _without_dead_ends(table: Table, keys: list[Key]) -> list[Key]:
    """A rule with a label is written only once the next-hop rule for that label is there."""
    lacking = (key for key, held in table.differing.items() if held is None)
    missing = {key.label: key for key in lacking if isinstance(key, NextHop) and not key.in_port}
    if not missing:
        return keys
    given_up, waiting = table.refused.keys() - keys, set()
    for key in keys:
        if next_hop := missing.get(label_in(table.wanted.get(key)) or 0):
            _hold_back(table, key, _NO_NEXT_HOP if next_hop in given_up else None)
            waiting.add(key)
    return [key for key in keys if key not in waiting]


def _hold_back(table: Table, key: Key, refusal: str | None) -> None:
    """It counts as refused for as long as the entry that it needs does."""
    if refusal:
        table.bar(key, refusal)
    else:
        table.refused.pop(key, None)


def _any_guards(guards: Iterable[Key], tag: int) -> bool:
    return any(guards_tag(guard, tag) for guard in guards)


def _would_replace(table: Table, key: Key, now: float) -> bool:
    """Whether adding the entry would destroy another."""
    if key not in table.wanted:
        return False
    if table.foreign.at(key):
        table.refused[key] = TAKEN  # An ADD ignores cookies.
    elif why := table.losses.eviction(key, table.wanted, now):
        table.bar(key, why)
    else:
        return False
    table.retry_at = now + LONGEST_PAUSE
    return True
