"""Steps that break things. A fault `lasts` so many seconds, or else until `mend`."""

from functools import partial

from hitless.lab.careless import key_for
from hitless.lab.flow_table import Entry
from hitless.model.match import FLOW_PRIORITY
from hitless.rollout.rules.probes import CANARY
from tests.support.faults.checks import status
from tests.support.faults.orders import MEGABIT
from tests.support.faults.world import TIME_TO_LIST


def _mend_after(world, seconds, mend, *arguments):
    if seconds is not None:
        world.after(seconds, partial(mend, world, *arguments))


# The controller's machine


def crash(run):
    run.rest.hang_up()
    run.world.crash()
    run.engine_replaced()


def fill_disk(run, lasts=None):
    run.world.db.execute("PRAGMA query_only = ON")
    run.world.disk_filled_at = run.world.now
    _mend_after(run.world, lasts, _free_disk)


def _free_disk(world):
    world.db.execute("PRAGMA query_only = OFF")


def odds(run, refusal=0, loss=0, worker_death=0):
    """From now on, this share of the FlowMods, probes and planning processes fails."""
    world = run.world
    world.refusal_odds, world.loss_odds, world.worker_deaths = refusal, loss, worker_death


# Links


def cut(run, arc, lasts=None):
    """The ports at both ends go down."""
    link = run.network.link[tuple(arc)]
    _set_link(run.world, link, True)
    _mend_after(run.world, lasts, _set_link, link, False)


def silence(run, arc, lasts=None):
    """One direction drops everything, and its ports stay up."""
    run.world.set_dead(tuple(arc), True)
    _mend_after(run.world, lasts, _set_link, run.network.link[tuple(arc)], False)


def _set_link(world, link, dead):
    for arc in link.arcs:
        world.set_dead(arc, dead)
        _notice_soon(world, arc)


def _notice_soon(world, arc):
    world.after(world.rng.choice([0.001, 0.1]), partial(world.notice, arc))


def lose(run, arc, share):
    """The link loses a share of the flows' packets, and passes every probe."""
    run.plane.losing[tuple(arc)] = share


def oversend(run, name, rate):
    run.plane.sending[name] = rate * MEGABIT


# Switches


def _troubled(world, name):
    world.troubled_at[name] = world.now
    return world.switches[name]


def refuse(run, switch, how, lasts=None):
    own = _troubled(run.world, switch)
    own.refuses, own.quirks.ignores = how, partial(_is_ignored, own)
    _mend_after(run.world, lasts, _relent, switch)


def _is_ignored(switch, rule):
    return switch.refuses == "silently" and FLOW_PRIORITY <= rule[0] < CANARY[0]


def _relent(world, name):
    if world.switches[name].refuses:
        switch = _troubled(world, name)
        switch.refuses, switch.disturbed_at = "", world.now + 10


def disconnect(run, switch, lasts=None):
    _troubled(run.world, switch).reachable = False
    run.world.disconnect(switch)
    _mend_after(run.world, lasts, _reconnect, switch)


def hang(run, switch, lasts=None):
    _troubled(run.world, switch).hung = True
    _mend_after(run.world, lasts, _reconnect, switch)


def _reconnect(world, name):
    _troubled(world, name).reachable = True
    world.wake_up(name)
    world.connect(name)


def mute(run, switch):
    """It returns no probes, for good."""
    run.world.switches[switch].mute = True


def cut_listings(run, switch):
    run.world.switches[switch].longest_listing = 3


def power_off(run, switch, is_noticed=True):
    """Its connection stays open. Its neighbours notice late, or never."""
    world = run.world
    _troubled(world, switch).powered = False
    for arc in run.network.arc_from[switch].values():
        world.set_dead(arc, True)
        world.set_dead(run.network.back[arc], True)
        if is_noticed:
            _notice_soon(world, run.network.back[arc])


def blank(run, switch):
    """It is replaced by one with empty tables, once it has applied all that it was sent."""
    world, plane, own = run.world, run.plane, run.world.switches[switch]
    if not (run.is_idle and world.answers(switch)):
        return
    disconnect(run, switch)
    run.wait(2 * own.lag + 0.01)
    if not run.is_idle or not own.powered:
        return _reconnect(world, switch)
    run.packets.write_off_flows_at(switch)
    for rule in list(own.accepted):
        del own.accepted[rule]
        plane.set(switch, key_for(rule), None)
    _reconnect(world, switch)
    world.after(
        TIME_TO_LIST, partial(run.check, status.a_flow_whose_end_is_blank_reads_down, switch)
    )


def intrude(run, switch, name):
    """Another application drops a resting flow's packets, on a switch that they do not pass."""
    plane = run.plane
    is_resting = run.is_idle and not run.world.is_disk_full and name in plane.arriving
    if not is_resting or switch in (*plane.paths[name], *plane.carried_on(name)):
        return
    if any(own["state"] != "installed" for own in run.rest.services().values()):
        return
    rule = 40000, plane.rules_met(plane.watched[name])[-1][1][1]
    _troubled(run.world, switch).foreign.add(rule)
    plane.tables[switch].set(rule, Entry(None, cookie=7))
    run.seen["intrusions"] += 1


def mend(run):
    """Everything works again."""
    world = run.world
    odds(run)
    _free_disk(world)
    for name, switch in world.switches.items():
        _relent(world, name)
        if not switch.powered:
            world.disconnect(name)
            switch.powered, switch.inbox = True, []
        if not world.answers(name):
            _reconnect(world, name)
        switch.longest_listing = 10**9
        while switch.foreign:
            run.plane.tables[name].set(_troubled(world, name).foreign.pop(), None)
    for link in sorted(world.broken_links(), key=lambda link: link.key):
        _set_link(world, link, False)
