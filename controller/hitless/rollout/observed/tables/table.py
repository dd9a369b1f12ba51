"""One switch's table: the entries that it should hold, and what it is known to hold.

Rounds, undoing, resending and repair are all one thing here: an entry is wanted, the switch is not
known to hold it, so it is to be written. Entries of every kind are treated alike.

A barrier reply only acknowledges a write. Each entry then counts as *unread* until the switch has
listed it, and as *unproved* until the canary has shown it in the data plane.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Set
from math import inf

from hitless.rollout.observed.tables.canary import Canary
from hitless.rollout.observed.tables.foreign import ForeignRules
from hitless.rollout.observed.tables.losses import NOT_KEPT, Losses
from hitless.rollout.observed.tables.requests import Acknowledged, Write
from hitless.rollout.rules.entries import (
    DROP,
    UNKNOWN,
    Action,
    Body,
    Key,
    Rule,
    action_in,
    label_in,
)
from hitless.rollout.rules.fragments import fragments, has_fragments, joined
from hitless.rollout.rules.isolation import tag_carried_by
from hitless.rollout.rules.probes import ON_EVERY_SWITCH
from hitless.rollout.settings import Settings

_SHORTEST_PAUSE, LONGEST_PAUSE = 0.5, 10.0


class Table:
    def __init__(self, switch: str, settings: Settings) -> None:
        self.switch, self._timeout, self._probing = switch, settings.timeout, settings.probes
        self.wanted: dict[Key, Body] = {}
        self.differing: dict[Key, Body | None] = {}
        """What the switch holds, for each entry where that is not known to be what is wanted."""
        self.unread: dict[Key, Acknowledged] = {}
        self.refused: dict[Key, str] = {}
        self.retry_at = inf
        """When the refused entries are offered again."""
        self.withheld: set[Key] = set()
        """Entries that are not to be repaired yet, as a flow may be using them."""
        self.recalled: set[Key] = set()
        """Entries whose unsent change is being taken back, by a step that is not saved yet."""
        self.spared: dict[Key, Body] = {}
        """Rules that were found here and are left alone, as their flows are to be installed."""
        self.besides_rules: set[Key] = set()
        """The entries of other kinds that are wanted, or may be held."""
        self.fragmented: dict[Rule, None] = {}
        """The rules with fragments that are wanted, or may be held."""
        self.foreign = ForeignRules()
        self.canary = Canary(settings.timeout)
        self.losses = Losses(settings.timeout)
        self.known = False
        """Whether the table has ever been read. Until then `differing` means nothing."""
        self.was_listed = False
        """Whether it has ever been read whole, so that no entry of ours can be hiding in it."""
        self.current = False
        """Whether it has been read on this connection."""
        self.unreadable = ""
        """Why the last listing of the whole table was not believed. Rules are then read singly."""
        self._held_before: dict[Key, Body | None] = {}
        """For each entry of the latest write, what the switch held before it."""
        self._being_added: set[Key] = set()
        """The entries of that write which the switch lacked before it was first sent."""
        self._unproved: dict[Key, int] = {}
        self._relabelled: dict[Key, int] = {}
        """The rules that differ only in label or meter, each with the least label it has had."""
        self.mislabelled: set[Key] = set()
        """The rules that were last listed with the wanted action, but another label or meter."""
        self._silent_refusals: dict[Key, str] = {}
        self._refusing_since = inf

    # What is known

    @property
    def in_sync(self) -> bool:
        return self.current and not (
            self.differing or self.unread or self.unreadable or self.unstable
        )

    @property
    def is_fit_for_flows(self) -> bool:
        """As `in_sync`, except that it may have refused entries other than guards."""
        lacking = self.unsettled - self.refused.keys()
        return self.current and not (lacking or self.unreadable or self.missing_guards)

    @property
    def unsettled(self) -> Set[Key]:
        """The entries that the switch has not listed as they are wanted.

        A next hop, group or meter does not count if it stays only because a spared rule may use it.
        """
        found = self.differing.keys() | self.unread.keys()
        return found - (self.besides_rules - self.wanted.keys()) if self.spared else found

    @property
    def unstable(self) -> list[Key]:
        """The entries that are wanted, or wanted gone, and that the switch does not keep so."""
        return list(filter(self.is_unstable, self.losses.unstable))

    def is_unstable(self, key: Key) -> bool:
        is_unsettled = key in self.differing or key in self.unread
        return (is_unsettled and key in self.losses.unstable) or self.losses.changes_back(key)

    @property
    def missing_guards(self) -> list[Key]:
        return [key for key in self.unsettled if self.wanted.get(key) == DROP]

    def held(self, key: Key) -> Body | None:
        """The entry as the switch has confirmed it. None if it has no such entry."""
        return self.differing.get(key, self.wanted.get(key)) if self.known else UNKNOWN

    def held_action(self, rule: Rule) -> Action | None:
        """Where the switch is known to send the rule's frames, whichever label it has."""
        return action_in(self.wanted.get(rule) if rule in self._relabelled else self.held(rule))

    def lacks(self, key: Key) -> bool:
        """Whether the switch may not be forwarding by the entry as it is wanted."""
        return key in self.differing and key not in self._relabelled

    def refuses_to_remove(self, key: Key) -> bool:
        return key in self.refused and key not in self.wanted

    def is_not_back_yet(self, key: Key) -> bool:
        """Whether it was missing, and the switch has only acknowledged it since."""
        return key in self.unread and self.was_last_seen_missing(key)

    def was_last_seen_missing(self, key: Key) -> bool:
        """Whether the switch lacked the entry, before any write that is not read back yet."""
        if key in self.unread:
            return self.unread[key].before is None
        held = self.held(key)
        return key in self._being_added if held == UNKNOWN else held is None

    def least_label(self, rule: Rule) -> int:
        """The lowest label that the rule may have on the switch. 0 if it may have none."""
        wanted = label_in(self.wanted.get(rule)) or 0
        return min(self._relabelled.get(rule, wanted), wanted)

    def may_hold_label(self, label: int | None = None) -> bool:
        """Whether a rule may write this label, or with None any label, against what is wanted."""
        return self.may_hold(lambda body: label_in(body) == label if label else label_in(body))

    def may_hold(self, is_sought: Callable[[Body | None], object]) -> bool:
        if self.withheld or not self.current or any(isinstance(key, Rule) for key in self.unread):
            return True
        strays = [
            *self.spared.values(),
            *(b for k, b in self.differing.items() if isinstance(k, Rule)),
        ]
        return UNKNOWN in strays or any(map(is_sought, strays))

    def holds(self, keys: Set[Key]) -> bool:
        """Whether the switch has acknowledged these entries as they are wanted."""
        return self.known and (not self.differing or self.differing.keys().isdisjoint(keys))

    def has_listed(self, keys: Set[Key]) -> bool:
        """Whether every acknowledged change to these entries has been read back."""
        return self.unread.keys().isdisjoint(keys)

    def has_proved(self, keys: Set[Key]) -> bool:
        """Whether the canary has shown every acknowledged change to these entries."""
        return self._unproved.keys().isdisjoint(keys)

    def is_unproved(self, key: Key) -> bool:
        """Whether a change to the entry may still be on its way to the data plane."""
        return key in self._unproved or self.canary.proved < self.canary.connected

    def take_silent_refusals(self) -> dict[Key, str]:
        """The entries newly found not to stay, although the switch sent no error."""
        found, self._silent_refusals = self._silent_refusals, {}
        return found

    # What is wanted

    def want(self, key: Key, body: Body | None) -> None:
        held = self.differing.get(key, self.wanted.get(key))
        if body is None and not self.known and key in self.wanted:
            held = UNKNOWN  # An earlier controller may have written it.
        self.recalled.discard(key)
        if isinstance(key, Rule) and has_fragments(key):
            self.fragmented[key] = None
        if not isinstance(key, Rule):
            self.besides_rules.add(key)
        elif self._relabelled or body != action_in(body) or held != action_in(held):
            self._note_relabelling(key, held if self.known else UNKNOWN, body)
        if self.mislabelled and action_in(body) != action_in(self.wanted.get(key)):
            self.mislabelled.discard(key)
        if self.refused and body != self.wanted.get(key):
            self.refused.pop(key, None)
            if body is not None and tag_carried_by(key):
                self.retry_at = -inf  # It may be waiting for a guard that was refused.
        if body is None:
            self.wanted.pop(key, None)
        else:
            self.wanted[key] = body
        self._note_held(key, held)

    def _note_relabelling(self, rule: Rule, held: Body | None, body: Body | None) -> None:
        least = label_in(held) or 0
        if rule in self._relabelled:
            held, least = self.wanted.get(rule), self.least_label(rule)
            del self._relabelled[rule]
        if body is not None and action_in(held) == action_in(body):
            self._relabelled[rule] = least

    def _note_held(self, key: Key, body: Body | None) -> None:
        wanted = self.wanted.get(key)
        if body != wanted:
            self.differing[key] = body
            if self._relabelled and body != UNKNOWN and action_in(body) != action_in(wanted):
                self._relabelled.pop(key, None)
            if not isinstance(key, Rule):
                self.besides_rules.add(key)
        else:
            self.differing.pop(key, None)
            if self._relabelled:
                self._relabelled.pop(key, None)
            if body is None and key not in self.unread:
                self.besides_rules.discard(key)
            if self.refused:
                self.refused.pop(key, None)

    def reset(self, connected: bool) -> None:
        """A connection opened or closed. Whatever was in flight stays unknown."""
        self.current = False
        self.refused.clear()
        if connected and self._probing:
            self._unproved.clear()
            self.canary.reset()

    def showed(self, version: int, now: float) -> None:
        """A probe that came in over a link bears this version."""
        was_proved = self.canary.proved
        if self.canary.showed(version, now):
            # A newer canary must not vouch for entries that were lost with the older one.
            self.differing.update(dict.fromkeys(self._unproved, UNKNOWN))
        elif (proved := self.canary.proved) != was_proved:
            self._unproved = {key: at for key, at in self._unproved.items() if at > proved}

    # Writing

    def bar(self, key: Key, why: str) -> None:
        """Treat the entry as refused, although the switch has sent no error."""
        self.refused[key] = self._silent_refusals[key] = why

    def start_write(self, keys: list[Key], number: int, now: float) -> Write:
        """These entries are in doubt from now until the barrier reply."""
        self._held_before = {key: self.differing[key] for key in keys}
        self._being_added = {
            key
            for key, held in self._held_before.items()
            if held is None or (held == UNKNOWN and key in self._being_added)
        }.difference(self.unread)
        self.differing.update(dict.fromkeys(keys, UNKNOWN))
        self.besides_rules.update(key for key in keys if not isinstance(key, Rule))
        if self.unread:
            for key in keys:
                if self.unread.pop(key, None):
                    self._held_before[key] = UNKNOWN  # The last change was only acknowledged.
        changes = {key: self.wanted.get(key) for key in keys}
        if self._probing:
            changes |= self.canary.join(number, bool(keys), now)
        return Write(self.switch, number, changes)

    def acknowledged(self, write: Write, errors: Mapping[Key, str], now: float) -> bool:
        """Take the barrier reply, with the errors before it. False if it was only the canary's."""
        if self._probing:
            self.canary.written(write.changes.keys(), errors, now)
        for rule in self.fragmented.keys() & self._held_before.keys() if errors else ():
            # Some of its fragments may have been accepted.
            if error := next(filter(None, map(errors.get, fragments(rule))), None):
                errors, self._held_before[rule] = {**errors, rule: error}, UNKNOWN
        for key, before in self._held_before.items():
            body = write.changes[key]
            if errors and key in errors:
                if body == self.wanted.get(key):
                    self.refused[key] = errors[key]
                self._note_held(key, before)
                continue
            if self._probing:
                self.unread[key] = Acknowledged(body, write.token, now, before)
            else:
                self.spared.pop(key, None)
            if self.canary.installed:
                self._unproved[key] = write.token
            self._note_held(key, body)
        if errors and not errors.keys().isdisjoint(self._held_before):
            self._back_off(now)
        elif self._held_before and not self.losses.unstable:
            if self.canary.refusal and self._refusing_since < inf:
                self.canary.due_at = now  # The switch takes rules again, and its links need tests.
            self._refusing_since = inf
        return bool(self._held_before)

    def _back_off(self, now: float) -> None:
        """The pause is as long as the refusals have lasted, however many entries have met it."""
        self._refusing_since = min(self._refusing_since, now)
        self.retry_at = now + min(_SHORTEST_PAUSE + now - self._refusing_since, LONGEST_PAUSE)

    # Reading

    def with_fragments_joined(
        self, held: Mapping[Key, Body], spared: Set[Key]
    ) -> Mapping[Key, Body]:
        """A listing in which each rule's fragments are joined."""
        known = self.wanted.keys(), self.differing.keys(), self.unread.keys()
        self.fragmented = {
            rule: None for rule in self.fragmented if any(rule in keys for keys in known)
        }
        ranges = sorted(self.fragmented, key=lambda rule: rule not in self.wanted)
        ranges += (key for key in spared if isinstance(key, Rule) and has_fragments(key))
        return joined(held, dict.fromkeys(ranges)) if ranges else held

    def suspects(self, held: Mapping[Key, Body], spared: Set[Key]) -> Collection[Key]:
        """The entries of a whole listing that may have news.

        A `spared` rule that is not wanted yet is left in place: its flow is about to be installed.
        """
        own = {key: held[key] for key in ON_EVERY_SWITCH if key in held and self._probing}
        if held == self.wanted | own:  # Comparing whole tables is many times quicker.
            return dict.fromkeys([*self.differing, *self.unread])
        changed = [key for key, body in self.wanted.items() if held.get(key) != body]
        strays = [key for key in held if key not in self.wanted]
        unspared = [key for key in strays if key not in spared]
        return dict.fromkeys([*changed, *unspared, *self.differing, *self.unread])

    def compare(
        self, keys: Iterable[Key], held: Mapping[Key, Body], asked_at: float, now: float
    ) -> list[Key]:
        """Believe what a listing says of these entries. Returns those that it was not to say."""
        surprises, arrived, dropped = [], [], set()
        if asked_at >= self.canary.since + self._timeout:
            self._unproved.clear()
        for key in keys:
            if self._probing and key in ON_EVERY_SWITCH:
                continue
            body, change = held.get(key), self.unread.get(key)
            if change and change.body == body:
                del self.unread[key]
                arrived.append(key)
                self.mislabelled.discard(key)
                self.spared.pop(key, None)
                if body is None and key not in self.wanted:
                    self.besides_rules.discard(key)
                continue
            if self.may_be_late(key, asked_at):
                continue
            if change:
                del self.unread[key]
                surprises.append(key)
                dropped.add(key)
            elif key not in self.differing and body != self.wanted.get(key):
                surprises.append(key)
            self._note_held(key, body)
            self._note_label(key, body)
        self.losses.kept(arrived)
        self.losses.added([key for key in arrived if key in held], now)
        if surprises and self.current:  # A switch that has restarted has lost its rules honestly.
            self._count_losses(surprises, dropped, now)
        self.known = self.current = True
        return surprises

    def _note_label(self, key: Key, body: Body | None) -> None:
        is_there = isinstance(key, Rule) and key in self.differing and body not in (None, UNKNOWN)
        if is_there and action_in(body) == action_in(self.wanted.get(key)):
            self.mislabelled.add(key)
            self._relabelled[key] = label_in(body) or 0
        else:
            self.mislabelled.discard(key)

    def may_be_late(self, key: Key, asked_at: float) -> bool:
        """A switch that is behind its barriers may list what is on its way to being replaced."""
        if (change := self.unread.get(key)) is None:
            return key in self._unproved
        is_recent = asked_at < change.at + self._timeout or self.canary.stuck
        return self.current and is_recent and self.canary.proved < change.token

    def _count_losses(self, surprises: list[Key], dropped: Set[Key], now: float) -> None:
        vanished = [key for key in surprises if key not in dropped and self.held(key) is None]
        if culprits := self.losses.blame(vanished, now):
            # The older rules are repaired, and that will evict these in turn.
            self.differing.update(dict.fromkeys(culprits, UNKNOWN))
            return
        given_up = [key for key in surprises if self.losses.note(key, now) and key in dropped]
        for key in given_up:
            if key in self.differing:
                self.bar(key, NOT_KEPT)
                self.losses.unstable[key] = NOT_KEPT
        if given_up:
            self._back_off(now)
