"""Random networks for fault runs, as the data of a scenario file."""

from collections import Counter
from itertools import combinations, pairwise

from tests.support.exhaustive import random_case
from tests.support.faults.orders import services_in


def random_network(rng):
    """Its links are barely large enough. Under `reroute`, each flow has a second path."""
    return random_case(rng, rng.randint(1, 4), acyclic=rng.random() < 0.8)


def switches_in(data):
    return sorted({end for link in data["links"] for end in link["ends"]})


def add_spare_links(data, rng):
    """So that a heal, a drain or a bypass has somewhere to go."""
    linked = {frozenset(link["ends"]) for link in data["links"]}
    for ends in combinations(switches_in(data), 2):
        if frozenset(ends) not in linked and rng.random() < 0.5:
            data["links"].append({"ends": list(ends), "capacity": rng.choice([4, 20, 20])})


def add_a_crowd(data, rng):
    """Flows that need no room, on the paths of the others."""
    models = services_in(data)
    for number in range(rng.randint(100, 300)):
        name = rng.choice(list(models))
        data["flows"][f"many{number}"] = {"demand": 0, "path": models[name]["path"]}
        data["reroute"][f"many{number}"] = data["reroute"][name]


def add_services(data, rng):
    """Add circuits, parallel links and path rules, and the capacity that they take."""
    seconds = {}
    for link in list(data["links"]):
        if rng.random() < 0.3:
            name = seconds[frozenset(link["ends"])] = "".join(link["ends"]) + "2"
            data["links"].append({**link, "name": name})

    def over_either(path):
        hops = path[:1]
        for a, b in pairwise(path):
            second = seconds.get(frozenset((a, b)))
            hops += [second, b] if second and rng.random() < 0.5 else [b]
        return hops

    data["circuits"], before, after = {}, Counter(), Counter()
    switches = switches_in(data)
    for number, (name, flow) in enumerate(list(data["flows"].items())):
        old, new = flow["path"], data["reroute"][name]
        if (common := [s for s in old[1:-1] if s in new]) and rng.random() < 0.4:
            flow["via"] = [rng.choice(common)]
        if (unused := [s for s in switches if s not in old + new]) and rng.random() < 0.3:
            flow["avoid"] = [rng.choice(unused)]
        flow["path"], data["reroute"][name] = over_either(old), over_either(new)
        if is_circuit := rng.random() < 0.5:
            ports = [{"port": 50, "vlan": 4094 - number}, {"port": 51 + number}]
            flow["ends"] = [{"switch": s, **rng.choice(ports)} for s in (old[0], old[-1])]
            data["circuits"][name] = data["flows"].pop(name)
        for load, path in ((before, flow["path"]), (after, data["reroute"][name])):
            for way in (path, path[::-1])[: 1 + is_circuit]:
                load.update(dict.fromkeys(pairwise(way), flow["demand"]))
    for link in data["links"]:
        a, b = link["ends"]
        arcs = (a, link.get("name", b)), (b, link.get("name", a))
        spare = link["capacity"] if link["capacity"] in (4, 20) else rng.choice([0, 0, 1, 3])
        link["capacity"] = [max(before[arc], after[arc]) + spare for arc in arcs]
