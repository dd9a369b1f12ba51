"""The features that a seed can switch on, and what each adds to the network or the options."""

from collections.abc import Callable
from random import Random
from typing import NamedTuple

from tests.support.faults import networks
from tests.support.faults.orders import services_in
from tests.support.faults.transcript import Transcript


class Feature(NamedTuple):
    share: float
    """Of the seeds that have it."""
    set_up: Callable | None = None
    """It is given the transcript and a random generator."""
    moves: tuple = ()
    """The methods of `Chooser` that it adds. One that is listed twice is twice as likely."""


def _options(**options):
    return lambda transcript, _: transcript.options.update(options)


def _conditions(**conditions):
    return lambda transcript, _: transcript.conditions.update(conditions)


def _network(change):
    return lambda transcript, rng: change(transcript.network, rng)


def _ask_for(term, choices):
    """Some flows say whether they want it. The others mostly get it from the option."""

    def set_up(transcript, rng):
        for spec in services_in(transcript.network).values():
            spec |= rng.choice(choices)
        transcript.options[term] = rng.random() < 0.7

    return set_up


def _each_switch(transcript):
    return (transcript.switches.setdefault(n, {}) for n in networks.switches_in(transcript.network))


def _lag(transcript, rng):
    for switch in _each_switch(transcript):
        switch["lag"] = rng.choice([0, 0.01])


def _slow(transcript, rng):
    transcript.conditions["queue_time"] = 0.15
    for switch in _each_switch(transcript):
        switch["lag"] = rng.choice([0, 0.02, 0.2])


_QUIRKS = (
    ("drops_own_probes", True, 0.6),
    ("confuses_masks", True, 0.3),
    ("on_port_up", "stale", 0.5),
    ("on_port_up", "nothing", 0.33),
    ("has_meters", False, 0.2),
    ("has_groups", False, 0.1),
    ("has_second_table", False, 0.1),
)


def _quirks(transcript, rng):
    for switch in _each_switch(transcript):
        switch |= {name: value for name, value, share in _QUIRKS if rng.random() < share}


def _hardware(transcript, rng):
    for switch in _each_switch(transcript):
        switch |= rng.choice(_HARDWARE)


_HARDWARE = (
    {},
    {"counter_pace": 10},
    {"lacks_counters": ["packets"]},
    {"lacks_counters": ["bytes", "meters"]},
    {"merges_segments": 20},
    {"most_groups": 4096, "most_meters": 2046},
    {"most_groups": 4096, "most_meters": 2046, "counter_pace": 5},
    {"tells_features": "refuses"},
)


def _narrow_links(transcript, rng):
    mtus = transcript.conditions["mtus"] = []
    for link in transcript.network["links"]:
        a, b = link["ends"]
        is_parallel = "name" in link
        arcs = [(a, link["name"]), (b, link["name"])] if is_parallel else [(a, b), (b, a)]
        if mtu := rng.choice([1400, 1504, None, None]):
            mtus += [[*arc, mtu] for arc in rng.choice([arcs, arcs, arcs[:1]])]
    for spec in services_in(transcript.network).values():
        spec |= rng.choice([{}, {"mtu": 1400}, {"mtu": 1500}])


def _delays(transcript, rng):
    for link in transcript.network["links"]:
        link["delay"] = f"{rng.randint(0, 9)}ms"
    for spec in services_in(transcript.network).values():
        spec |= rng.choice([{}, {"prefer": "delay"}])


def _slow_disk(transcript, rng):
    transcript.conditions["write_time"] = rng.choice([0.02, 0.02, 0.3])


def _busy(transcript, rng):
    transcript.conditions["pause"] = rng.choice([0.01, 0.02, 0.03, 0.03])


_PROTECT = [{}, {"protect": True}, {"protect": True, "priority": 1}]
_POLICE = [{}, {}, {"police": True}, {"police": False}]

FEATURES = {
    "reroutes": Feature(1, _lag, ("reroute",) * 4 + ("cancel",) * 2),
    "spare links": Feature(0.75, _network(networks.add_spare_links)),
    "circuits": Feature(0.5, _network(networks.add_services)),
    "protection": Feature(0.5, _ask_for("protect", _PROTECT), ("cut",)),
    "policing": Feature(0.35, _ask_for("police", _POLICE)),
    "narrow links": Feature(0.25, _narrow_links),
    "crowd": Feature(0.005, _network(networks.add_a_crowd)),
    "healing": Feature(0.5, _options(heal=True), ("cut", "silence", "refuse")),
    "reverting": Feature(0.25, _options(revert=1.0)),
    "quirks": Feature(0.4, _quirks, ("cut_listings",)),
    "slow switches": Feature(0.25, _slow),
    "fast lane": Feature(0.5, _conditions(has_fast_lane=True)),
    "counters": Feature(0.3, _conditions(has_counters=True), ("lose", "oversend")),
    "slow disk": Feature(0.35, _slow_disk),
    "busy machine": Feature(0.85, _busy),
    "bad luck": Feature(0.5),
    "repeats": Feature(0.4, moves=("again",)),
    "crashes": Feature(0.5, moves=("crash", "fill_disk")),
    "failing links": Feature(0.7, moves=("cut", "cut", "silence")),
    "refusals": Feature(0.5, moves=("refuse", "refuse")),
    "failing switches": Feature(
        0.6, moves=("disconnect", "disconnect", "hang", "power_off", "mute", "blank")
    ),
    "changes": Feature(0.5, moves=("put", "put", "delete", "delete", "add_circuit", "rebalance")),
    "moved ends": Feature(0.3, moves=("move_an_end",) * 2),
    "intruders": Feature(0.25, moves=("intrude",)),
    "reloads": Feature(0.35, moves=("reload",) * 3),
    "drains": Feature(0.45, moves=("drain", "drain", "lift")),
    "windows": Feature(0.3, moves=("book", "book", "book", "change_window")),
    "reverts": Feature(0.35, moves=("revert",) * 2),
    "own rounds": Feature(0.3, moves=("reroute_by_own_rounds",) * 3),
    "pauses": Feature(0.3, moves=("go_on", "go_on", "go_on")),
    "partners": Feature(0.3, moves=("add_a_spare",) * 2),
    "delays": Feature(0.15, _delays),
}


def choose(rng):
    """The names of a random subset. Slow switches that also fail would leave only a timer."""
    names = [name for name, feature in FEATURES.items() if rng.random() < feature.share]
    return [n for n in names if n != "failing switches" or "slow switches" not in names]


def set_up(names, rng, timing):
    transcript = Transcript(networks.random_network(rng), timing=timing)
    for name in names:
        if FEATURES[name].set_up:
            FEATURES[name].set_up(transcript, rng)
    if "quirks" in names:
        _hardware(transcript, Random(timing))
    return transcript
