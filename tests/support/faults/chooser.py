"""Choosing a seed's steps. It looks at the switches to aim well, and the steps are plain data."""

from copy import deepcopy
from itertools import islice, pairwise
from random import Random

import networkx as nx

from hitless.model.schedule import rounds_to_json
from hitless.planning.in_order import in_order, side_by_side
from tests.support.faults import features
from tests.support.faults.orders import services_in
from tests.support.world import SPARE_PORT

_REPEATABLE = {
    *("reroute", "put", "delete", "cancel", "go_on", "drain", "lift", "revert", "rebalance"),
    *("book", "cancel_window", "move_window_end"),
}
_KEYED = "reroute", "drain", "revert"


def _step(do, **arguments):
    return {"do": do} | {key: deepcopy(own) for key, own in arguments.items() if own is not None}


class Chooser:
    """Each move is a method that yields one step or a few."""

    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.features = features.choose(rng)
        self.transcript = features.set_up(self.features, rng, seed)
        self.transcript.about = f"Seed {seed}, with {', '.join(self.features)}."
        self._other_paths = self.transcript.network.pop("reroute")
        self._listed = services_in(self.transcript.network)

    def steps(self, run):
        self._run, self._plane, rng = run, run.plane, self.rng
        moves = [move for name in self.features for move in features.FEATURES[name].moves]
        if rng.random() < 0.8:
            yield _step("wait_until_ready")
        if "bad luck" in self.features:
            refusal, loss = rng.choice([0, 0.03]), rng.choice([0, 0.05])
            yield _step("odds", refusal=refusal, loss=loss, worker_death=0.1)
        for _ in range(rng.randint(4, 12)):
            yield from map(self._repeated, getattr(self, rng.choice(moves))())
            yield self._pause()
        yield _step("settle")
        after = [move for move in ("lift", "revert", "change_window") if move in moves]
        if after and rng.random() < 0.6:
            yield _step("mend")
            yield _step("wait", seconds=rng.choice([0.3, 1.2, 3.2]))
            for move in after:
                yield from map(self._repeated, getattr(self, move)())
                yield _step("wait_until_idle")

    def _pause(self):
        rng = self.rng
        if "slow disk" in self.features and rng.random() < 0.4:
            return _step("wait_for_a_write")
        if rng.random() < 0.2:
            return _step("wait_until_idle", seconds=1)
        seconds = rng.choice([0.01, 0.05, 0.15, 0.3, 1.5]) * rng.random()
        return _step("wait", seconds=round(seconds, 3))

    def _repeated(self, step):
        if "repeats" in self.features and step["do"] in _REPEATABLE and self.rng.random() < 0.4:
            step = step | {"times": self.rng.choice([2, 4])}
            if step["do"] in _KEYED and self.rng.random() < 0.5:
                step.setdefault("key", f"k{len(self.transcript.steps)}")
        return step

    # Aiming

    def _maybe(self, share):
        return self.rng.random() < share or None

    def _lasts(self):
        """Half of all faults last until everything is mended."""
        return self.rng.choice([None, None, None, 0.05, 0.5, 2.5])

    def _switch(self):
        return self.rng.choice(list(self._plane.tables))

    def _arc(self):
        """Mostly one that carries a flow, perhaps on a bypass."""
        used = [arc for way in self._plane.ways.values() for arc in way]
        arcs = used if used and self.rng.random() < 0.75 else list(self._run.network.link)
        return list(self.rng.choice(arcs))

    def _names(self):
        """The flows and circuits that are ordered, with just a few of a crowd."""
        orders = self._run.orders
        names = [name for name in orders.possible if orders.specs(name)]
        return [name for name in names if not name.startswith("many") or len(name) == 5]

    def _elements(self):
        if self.rng.random() < 0.3:
            return {"switches": [self._switch()], "transit": self._maybe(0.5)}
        link = self._run.network.link[tuple(self._arc())]
        return {"links": [link.name or list(link.ends)]}

    def _terms(self):
        """Other values for the keys that this seed's features give a meaning."""
        terms = {"demand": self.rng.choice([0, 1, 1, 2, 3, 4, 6])}
        for feature, key in (("protection", "protect"), ("policing", "police")):
            if feature in self.features and self.rng.random() < 0.4:
                terms[key] = self.rng.random() < 0.6
        return terms

    # Requests

    def reroute(self):
        rng, ordered = self.rng, self._plane.paths
        for share in [0.75] if rng.random() < 0.6 else [0.4] * 3:
            paths = {}
            for name, new in self._other_paths.items():
                if name in ordered and rng.random() < share:
                    paths[name] = self._listed[name]["path"] if list(ordered[name]) == new else new
            flags = {"detours": self._maybe(0.2), "wait": self._maybe(0.3)}
            flags["step"] = self._maybe(0.6) if "pauses" in self.features else None
            if paths:
                yield _step("reroute", paths=paths, dry_run=self._maybe(0.05), **flags)

    def reroute_by_own_rounds(self):
        """From where the packets go now, often by way of other paths. Some are unsafe."""
        rng, network, paths, schedules = self.rng, self._run.network, {}, []
        names = [n for n in self._names() if n in self._other_paths and n in self._plane.arriving]
        for name in rng.sample(names, min(len(names), rng.choice([1, 1, 2]))):
            old = self._plane.paths[name]
            graph = nx.Graph(link.ends for link in network.links)
            others = list(islice(nx.all_simple_paths(graph, old[0], old[-1]), 20))
            stops = [old, *map(tuple, rng.choices(others, k=rng.choice([0, 0, 1, 2])))]
            if rng.random() < 0.8:
                paths[name] = rng.choice([self._other_paths[name], self._listed[name]["path"]])
            stops.append(tuple(paths.get(name, old)))
            for own, way in zip(self._run.orders.directions(name), (1, -1), strict=False):
                legs = (
                    in_order(own, a[::way], (), b[::way], network=network)
                    for a, b in pairwise(stops)
                )
                schedules.append([updates for leg in legs for updates in leg])
        rounds = side_by_side(schedules)
        if len(rounds) > 1 and rng.random() < 0.3:
            number = rng.randrange(len(rounds) - 1)
            rounds[number : number + 2] = [rounds[number] + rounds[number + 1]]
        step = self._maybe(0.4) if "pauses" in self.features else None
        yield _step("reroute", paths=paths, rounds=rounds_to_json(rounds), step=step)

    def go_on(self):
        if not any(job.state == "paused" for job in self._run.jobs.live.values()):
            yield from self.reroute()
            yield _step("wait", seconds=0.3)
        yield _step("go_on")

    def cancel(self):
        if self._run.is_idle:
            yield from self.reroute()
            yield self._pause()
        yield _step("cancel", nth=self.rng.choice([None, None, 1, 2]))

    def again(self):
        if asked := [step for step in self.transcript.steps if step["do"] in _REPEATABLE]:
            yield deepcopy(self.rng.choice(asked[-3:]))

    def put(self):
        """Change a flow of the file, or bring it back."""
        name = self.rng.choice(list(self._listed)[:6])
        spec = self._listed[name] | self.rng.choice([{}, self._terms(), self._terms()])
        path = self.rng.choice([None, None, spec.pop("path"), self._other_paths[name]])
        yield _step("put", name=name, spec=spec | ({"path": path} if path else {}))

    def delete(self):
        """Often with one end away, and then a new customer takes a part of its path."""
        names = self._names()
        if not names:
            return
        circuits = [name for name in names if self._plane.watched[name].leg]
        name = self.rng.choice(names[:3] + circuits * 2)
        switches = self._run.network.switches_on(self._plane.paths[name]) or [self._switch()]
        if "failing switches" in self.features and self.rng.random() < 0.6:
            yield _step("disconnect", switch=switches[0], lasts=self._lasts())
        yield _step("delete", name=name)
        if self.rng.random() < 0.6:
            yield _step("wait_until_idle", seconds=self.rng.choice([0.05, 1.5]))
            yield from self.add_circuit(switches[-1], switches[min(1, len(switches) - 1)])

    def add_circuit(self, *switches):
        """For a new customer."""
        number = len(self.transcript.steps)
        ends = [
            {"switch": switch, "port": SPARE_PORT, "vlan": 100 + 2 * number + side}
            for side, switch in enumerate(switches or (self._switch(), self._switch()))
        ]
        spec = {"ends": ends, "demand": self.rng.choice([0, 0, 1])}
        yield _step("put", name=f"c{number}", spec=spec)

    def add_a_spare(self):
        """A circuit that must stay apart from another, mostly between the same switches."""
        if names := self._names():
            name = self.rng.choice(names)
            ends = self._plane.watched[name].ends if self.rng.random() < 0.8 else ()
            for step in self.add_circuit(*ends):
                step["spec"]["apart_from"] = [name]
                yield step

    def move_an_end(self):
        """To another switch, which often refuses it."""
        rng, orders = self.rng, self._run.orders
        circuits = [name for name in self._names() if self._plane.watched[name].leg]
        if not circuits:
            yield from self.add_circuit()
            return
        name, side, switch = rng.choice(circuits), rng.randrange(2), self._switch()
        spec = {key: value for key, value in orders.specs(name)[-1].items() if key != "path"}
        ends = spec["ends"] = list(spec["ends"])
        if switch == ends[side]["switch"]:
            return
        vlan = 1000 + len(self.transcript.steps)
        ends[side] = {"switch": switch, "port": SPARE_PORT, "vlan": vlan}
        if rng.random() < 0.4:
            yield from self.refuse(switch)
        yield _step("put", name=name, spec=spec)

    def rebalance(self):
        yield _step("rebalance")

    def reload(self):
        rng, kind = self.rng, self.rng.random()
        if kind < 0.5:
            yield _step("reload", services={rng.choice(list(self._listed)[:6]): self._terms()})
        elif kind < 0.65:
            path = rng.choice(list(self._other_paths.values()))
            name = f"n{len(self.transcript.steps)}"
            yield _step("reload", services={name: {"demand": rng.randint(0, 2), "path": path}})
        elif kind < 0.85:
            yield _step("reload", capacities=[[*self._arc(), rng.choice([2, 3, 4, 6, 20])]])
        else:
            yield _step("reload")

    def drain(self):
        yield _step("drain", **self._elements())

    def lift(self):
        yield _step("lift", nth=self.rng.choice([None, 1]), restore=self._maybe(0.6))

    def revert(self):
        names = self._names()
        names = [self.rng.choice(names)] if names and self.rng.random() < 0.3 else None
        yield _step("revert", names=names, detours=self._maybe(0.3))

    def book(self):
        start = self.rng.choice([0, 0, 1, 3.5])
        yield _step("book", start=start, end=start + self.rng.choice([1, 3]), **self._elements())

    def change_window(self):
        nth = self.rng.choice([None, 1])
        if self.rng.random() < 0.5:
            yield _step("cancel_window", nth=nth)
        else:
            yield _step("move_window_end", nth=nth, end=self.rng.choice([0, 2]))

    # Faults

    def crash(self):
        yield _step("crash")

    def fill_disk(self):
        yield _step("fill_disk", lasts=self.rng.choice([0.1, 1.5]))

    def cut(self):
        yield _step("cut", arc=self._arc(), lasts=self._lasts())

    def silence(self):
        yield _step("silence", arc=self._arc(), lasts=self._lasts())

    def lose(self):
        """It takes long to find a loss, so few runs wait for that."""
        yield _step("lose", arc=self._arc(), share=0.3)
        if self.rng.random() < 0.2:
            yield _step("wait", seconds=12)

    def oversend(self):
        if names := self._names():
            yield _step("oversend", name=self.rng.choice(names), rate=self.rng.choice([1, 8]))

    def refuse(self, switch=None):
        """A slow switch must have its rules for probes by then, or only a timer is left."""
        switch = switch or self._switch()
        has_probes = len(self._run.world.switches[switch].accepted) > 3
        if has_probes or "slow switches" not in self.features:
            how = self.rng.choice(["new", "all", "silently"])
            yield _step("refuse", switch=switch, how=how, lasts=self._lasts())

    def disconnect(self):
        yield _step("disconnect", switch=self._switch(), lasts=self._lasts())

    def hang(self):
        yield _step("hang", switch=self._switch(), lasts=self._lasts())

    def mute(self):
        yield _step("mute", switch=self._switch())

    def power_off(self):
        yield _step("power_off", switch=self._switch(), is_noticed=self.rng.random() < 0.6)

    def blank(self):
        switch = self._switch()
        yield _step("wait_until_idle", seconds=0.5)
        if self.rng.random() < 0.5:
            yield _step("refuse", switch=switch, how="new", lasts=self._lasts())
        yield _step("blank", switch=switch)

    def cut_listings(self):
        yield _step("cut_listings", switch=self._switch())

    def intrude(self):
        if names := self._names():
            yield _step("wait_until_idle", seconds=0.5)
            yield _step("intrude", switch=self._switch(), name=self.rng.choice(names))
