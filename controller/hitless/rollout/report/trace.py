"""One flow, hop by hop, as a watch on its counters has shown it."""

from typing import NamedTuple

from hitless.model.network import Arc, Link
from hitless.rollout.counters import gaps
from hitless.rollout.counters.paces import PROMPT
from hitless.rollout.counters.watch import Watch
from hitless.rollout.engine import Engine
from hitless.rollout.rules.entries import Body, Rule
from hitless.rollout.rules.flows import rule_of

_SHORTEST_LOOK = 2.0
LONGEST_LOOK = 12.0


class Hop(NamedTuple):
    switch: str
    rule: Rule
    body: Body | None
    """As the switch has listed it. None if it has not."""
    in_port: int
    out_port: int
    packets: int | None
    rate: int | None
    policed: int | None
    """The packets that its meter dropped during the look."""
    link: Link | None
    """The one to the next hop, of which the rest speaks."""
    lost: int | None = None
    """The packets that went missing during the look. Noise does not count."""
    loss: float | None = None
    delay: float | None = None
    fault: str | None = None


def has_seen_enough(watch: Watch, now: float) -> bool:
    """A gap that grows takes longer, as only then can it be told from noise."""
    if not watch.readings:
        return now >= watch.since + _SHORTEST_LOOK
    if watch.readings[-1].at < watch.readings[0].at + _SHORTEST_LOOK:
        return False
    if not (samples := watch.samples(0, len(watch.arcs))):
        return True
    sent, growth = samples[-1].sent - samples[0].sent, samples[-1].gap - samples[0].gap
    is_growing = growth > 1 and growth >= gaps.LEAST_SHARE * sent
    return not is_growing or bool(gaps.lost_share(samples))


def has_left_a_loss(engine: Engine, watch: Watch) -> bool:
    """Whether the watch has found a loss, on a path that the flow is no longer on."""
    if watch.network is not engine.ledger.network:
        return False  # The file was reloaded, and the path may be gone.
    if watch.flow.path == engine.ledger.flows[watch.flow.name].path:
        return False
    return any(gaps.lost_share(watch.samples(hop, hop + 1)) for hop in range(len(watch.arcs)))


def hops(engine: Engine, watch: Watch) -> list[Hop]:
    network, flow, found = engine.ledger.network, watch.flow, []
    first, last = flow.terminals(network)
    in_ports = [first.port, *(network.port[network.back[arc]] for arc in watch.arcs)]
    out_ports = [*(network.port[arc] for arc in watch.arcs), last.port]
    readings = list(watch.readings)[-gaps.FEWEST_SAMPLES :]
    for number, switch in enumerate(watch.switches):
        count = watch.latest.get(switch) or (readings[-1].counts[number] if readings else None)
        rate = policed = None
        if len(readings) > 1:
            old, new = readings[0], readings[-1]
            before, after = old.counts[number].octets, new.counts[number].octets
            is_prompt = (engine.rates.paces.of(switch) or 0) <= PROMPT
            if before is not None and after is not None and is_prompt:
                rate = round(8 * (after - before) / (new.at - old.at))
            policed = new.policed - old.policed if number == 0 else 0
        body, packets = (count.body, count.packets) if count else (None, None)
        ports = in_ports[number], out_ports[number]
        hop = Hop(switch, rule_of(flow, switch), body, *ports, packets, rate, policed, None)
        hop = hop._replace(fault=engine.observed.fault_of(switch))
        if number < len(watch.arcs):
            hop = _with_link(hop, engine, watch, number)
        found.append(hop)
    return found


def _with_link(hop: Hop, engine: Engine, watch: Watch, number: int) -> Hop:
    observed, arc = engine.observed, watch.arcs[number]
    samples = watch.samples(number, number + 1)
    hop = hop._replace(link=observed.network.link[arc], fault=hop.fault or _fault_of(engine, arc))
    # A marker's time includes the way to one switch, and the way back from the other.
    readings = list(watch.readings)[-gaps.FEWEST_SAMPLES :]
    delays = sorted(filter(None, (reading.delays[number] for reading in readings)))
    ends = (observed.probes.round_trip(switch) for switch in observed.network.link[arc].ends)
    delay = max(delays[len(delays) // 2] - sum(ends) / 2, 0.0) if delays else None
    is_idle = len(readings) > 1 and readings[0].counts == readings[-1].counts
    if len(samples) < 2 and not is_idle:
        return hop._replace(delay=delay)
    share, recent = gaps.lost_share(samples), samples[-gaps.FEWEST_SAMPLES :]
    lost = max(recent[-1].gap - recent[0].gap, 0) if share else 0
    return hop._replace(lost=lost, loss=share, delay=delay)


def _fault_of(engine: Engine, arc: Arc) -> str | None:
    observed = engine.observed
    if arc in observed.lossy.of and arc not in observed.links.blocked:
        return f"the link {observed.network.link[arc]} {observed.lossy.text(arc)}"
    return observed.links.blocked.get(arc)
