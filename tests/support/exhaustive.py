"""The definitions, checked by brute force on plain dictionaries. Nothing here imports Hitless."""

from collections import Counter
from itertools import chain, combinations, combinations_with_replacement, pairwise


def random_case(rng, flows, switches=6, acyclic=False, moving=None, parallel=False):
    """A small scenario whose links are barely large enough."""
    names = "abcdefghijkl"[:switches]
    data = {"flows": {}, "reroute": {}}
    for i in range(flows):
        source, target = ("a", "b") if rng.random() < 0.6 else rng.sample(names, 2)
        inner = [name for name in names if name not in (source, target)]
        old, new = (rng.sample(inner, rng.randint(0, min(3, len(inner)))) for _ in range(2))
        if acyclic:
            common = iter([name for name in old if name in new])
            new = [next(common) if name in old else name for name in new]
        data["flows"][f"f{i}"] = {"demand": rng.randint(1, 3), "path": [source, *old, target]}
        if moving is None or i < moving:
            data["reroute"][f"f{i}"] = [source, *new, target]
    if parallel:
        _add_parallel_links(rng, data)
    return add_links(rng, data)


def add_links(rng, data):
    before, after = _load(data, {}), _load(data, data["reroute"])

    def capacity(arc):
        return max(before[arc], after[arc]) + rng.choice([0, 0, 0, 1, 3])

    def link(a, b, name=None):
        rates = [capacity((a, name or b)), capacity((b, name or a))]
        return {"ends": [a, b], "capacity": rates} | ({"name": name} if name else {})

    seconds = sorted({hop for _, hop in before | after if len(hop) > 1})
    pairs = {tuple(sorted(arc)) for arc in before | after if max(map(len, arc)) == 1}
    pairs |= {tuple(name[:2]) for name in seconds}
    data["links"] = [link(*p) for p in sorted(pairs)] + [link(*n[:2], n) for n in seconds]
    return data


def _add_parallel_links(rng, data):
    """The second link between a and b is called ab2."""
    for path in (*(flow["path"] for flow in data["flows"].values()), *data["reroute"].values()):
        for i in reversed(range(1, len(path))):
            if rng.random() < 0.4:
                path.insert(i, "".join(sorted(path[i - 1 : i + 1])) + "2")


def add_waypoints(rng, data):
    """Up to three for each flow, single or in groups, that both its paths keep."""
    for name, new in data["reroute"].items():
        flow = data["flows"][name]
        inner = [[hop for hop in p[1:-1] if len(hop) == 1] for p in (flow["path"], new)]
        if all(inner):
            count = rng.choice([1, 1, 2, 3])
            picks = (sorted(rng.choices(own, k=count), key=own.index) for own in inner)
            shared = [[hop] for hop in inner[0] if hop in inner[1]]
            groups = [sorted({*pair}) for pair in zip(*picks, strict=True)]
            flow["via"] = [rng.choice(shared)] if shared and rng.random() < 0.3 else groups
    return data


def passes(path, via):
    """Whether some places on the path, in order, serve the waypoints."""
    places = combinations_with_replacement(path, len(via))
    return any(all(hop in group for hop, group in zip(p, via, strict=True)) for p in places)


def _named(data):
    return {link["name"]: link["ends"] for link in data["links"] if "name" in link}


def _rules(data, path):
    named = _named(data)
    return {switch: hop for switch, hop in pairwise(path) if switch not in named}


def _load(data, paths):
    load = Counter()
    for name, flow in data["flows"].items():
        for arc in pairwise(paths.get(name, flow["path"])):
            load[arc] += flow["demand"]
    return load


def updates_of(data):
    found = []
    for name, path in data["reroute"].items():
        old, new = _rules(data, data["flows"][name]["path"]), _rules(data, path)
        for switch in old | new:
            if old.get(switch) != new.get(switch):
                action = "add" if switch not in old else "change" if switch in new else "remove"
                found.append((switch, name, action, new.get(switch)))
    return found


def is_sound(data, applied, overload=0):
    """Whether, with these updates applied in order, every flow arrives and every link copes."""
    paths, named = {}, _named(data)
    for name, flow in data["flows"].items():
        rules = dict(pairwise(flow["path"])) | {u[0]: u[3] for u in applied if u[1] == name}
        path = [flow["path"][0]]
        while path[-1] != flow["path"][-1]:
            hop = rules.get(path[-1])
            step = [hop, *(end for end in named.get(hop, ()) if end != path[-1])]
            if hop is None or step[-1] in path:
                return False
            path += step
        if "via" in flow and not passes(path, flow["via"]):
            return False
        paths[name] = path
    load = _load(data, paths)
    for link in data["links"]:
        rates = link["capacity"] if isinstance(link["capacity"], list) else [link["capacity"]] * 2
        for (a, b), rate in zip((link["ends"], link["ends"][::-1]), rates, strict=True):
            if load[a, link.get("name", b)] > rate * (1 + overload):
                return False
    return True


def first_unsafe_round(data, rounds, overload=0):
    done = []
    for number, updates in enumerate(rounds, 1):
        subsets = chain.from_iterable(combinations(updates, k) for k in range(len(updates) + 1))
        if not all(is_sound(data, [*done, *subset], overload) for subset in subsets):
            return number
        done += updates
    return None


def fewest_rounds(data, overload=0):
    """Breadth-first search over sets of applied updates. None if the last set is out of reach."""
    updates = updates_of(data)
    size = len(updates)
    sound = [
        is_sound(data, [u for i, u in enumerate(updates) if state >> i & 1], overload)
        for state in range(1 << size)
    ]
    distance = {0: 0}
    for state in (queue := [0]):
        # A round is safe if it ends soundly, and so is every round with one update fewer.
        safe, free = {0}, [1 << i for i in range(size) if not state >> i & 1]
        for smaller in (rounds := [0]):
            for step in (smaller | bit for bit in free if bit > smaller):
                if sound[state | step] and all(step ^ b in safe for b in free if step & b):
                    safe.add(step)
                    rounds.append(step)
                    if state | step not in distance:
                        distance[state | step] = distance[state] + 1
                        queue.append(state | step)
    return distance.get((1 << size) - 1)
