"""What must hold in the end, when everything has been mended and every drain is lifted."""

from dataclasses import replace

from hitless.lab.flow_table import is_control, table_of
from hitless.model.match import FLOW_PRIORITY
from tests.support.faults.checks import forecast, homes, status, walks
from tests.support.faults.checks.shown import Shown
from tests.support.faults.checks.windows import OVER
from tests.support.faults.orders import MEGABIT
from tests.support.services import leaks
from tests.support.world import SPARE_PORT


def the_controller_becomes_ready(run, shown):
    assert run.rest.get("/readyz"), run.rest.last.text


def every_request_ends(run, shown):
    status.every_request_is_answered(run, shown)
    for job in run.jobs.live.values():
        raise AssertionError(f"{job} stays {job.state}: {job.reason}")


def every_window_ends(run, shown):
    """One may go on waiting for flows that cannot return."""
    for said in shown.windows if run.windows.are_in_use else ():
        away = homes.away(shown.services).keys() & said["moved"]
        could_go = any(homes.could_go_home(run, shown, name) for name in away)
        if not (said["state"] == "returning" and said["warning"] and away and not could_go):
            assert said["state"] in OVER, f"a window is {said['state']}: {said['warning']}"


def nothing_stays_drained(run, shown):
    assert not shown.drains, f"{shown.drains} stays"


def every_flow_is_delivered_on_its_path(run, shown):
    for name, directions, said in shown.ordered():
        assert said["state"] == "installed", f"{name} reads {said['state']}: {said['reason']}"
        for own, path in zip(directions, (said["path"], said["path"][::-1]), strict=False):
            way = run.plane.carried_on(own)
            assert run.world.is_delivered(own) and way == path, f"{own} goes {way}, not {path}"


def every_link_is_up_with_its_true_load(run, shown):
    for link, said in shown.links.items():
        assert said["state"] in ("up", "unknown"), f"{link} reads {said['state']}"
        load = [run.plane.load[arc] / MEGABIT for arc in link.arcs]
        assert said["load"] == load, f"{link} carries {load}, not {said['load']}"


def no_rule_is_left_behind(run, shown):
    """Every rule that forwards is met by some flow's packets."""
    plane = run.plane
    met = {own for flow in plane.watched.values() for own in plane.rules_met(flow)}
    for switch, table in plane.tables.items():
        for key, entry in table.entries.items():
            is_for_flows = key[0] >= FLOW_PRIORITY and not (table_of(key) or is_control(key[1]))
            if is_for_flows and (entry.port or entry.rewrites) and not walks.is_transit(key):
                assert (switch, key) in met, f"{switch} keeps {key}"
    for said in shown.switches:
        assert not said["leftovers"], f"{said['name']} reserves {said['leftovers']} for ever"


def no_entry_of_a_bypass_or_meter_is_left_behind(run, shown):
    unused = walks.unused_entries(run.plane)
    assert not unused, f"{unused[0]} is left behind"


def _asks_for(run, said, term):
    return said.get(term, getattr(run.world.settings, term))


def just_the_policed_flows_have_meters(run, shown):
    for name, directions, said in shown.ordered():
        for own in directions:
            switch = run.world.switches[run.plane.watched[own].ends[0]]
            is_due = _asks_for(run, said, "police") and switch.quirks.has_meters
            rate, due = status.meter_of(run, own), max(said["demand"] * MEGABIT, 1000)
            assert rate == (due if is_due else None), f"{name} is held to {rate}"


def protection_is_as_it_is_said(run, shown):
    for name, directions, said in shown.ordered():
        is_asked = _asks_for(run, said, "protect")
        assert (said["protection"] is not None) == is_asked, f"{name}: {said['protection']}"
        for link in (run.network.link[arc] for arc in run.network.arcs_on(said["path"])):
            label = link.name if link.parallel else list(link.ends)
            is_promised = is_asked and label not in said["exposed"]
            is_kept = forecast.rides_out(run, directions, link)
            assert is_promised == is_kept, f"{name} is misreported on {link}"
            run.seen["bypasses"] += is_promised


def no_flow_is_needlessly_exposed(run, shown):
    """A circuit needs room both ways and a switch that can turn it back, so it is left out."""
    plane = run.plane
    for name, directions, said in shown.ordered():
        if "ends" in said or not _asks_for(run, said, "protect"):
            continue
        for arc in run.network.arcs_on(plane.paths[name]):
            link = run.network.link[arc]
            quirks = [run.world.switches[end].quirks for end in link.ends]
            can_protect = all(own.has_groups and own.has_second_table for own in quirks)
            if can_protect and not forecast.rides_out(run, directions, link):
                has_way = walks.has_a_way_round(plane, plane.watched[name], arc, said.get("mtu"))
                assert not has_way, f"{name} on {link}: {said['protection_reason']}"


def no_failure_would_overload_a_link(run, shown):
    found = walks.overloads(run.plane)
    assert not found, f"the failure of {found[0][0]} would overload {found[0][1]}"


def no_frame_leaks(run, shown):
    edges = [(switch, SPARE_PORT) for switch in run.world.switches]
    assert not walks.open_bypasses(run.plane, edges), "a host can send into a bypass"
    flows = [flow for flow in run.plane.watched.values() if not flow.leg][:4]
    for _, directions, said in shown.ordered():
        for name, tag in zip(directions, said.get("tags") or (), strict=False):
            flow = run.plane.watched[name]
            flows.append(replace(flow, leg=flow.leg._replace(tag=tag)))
    found = leaks(run.plane, flows)
    assert not found, f"frames leak: {found[0]}"


def the_history_can_be_read(run, shown):
    """Reading it also has its messages checked."""
    assert run.rest.get("/v1/events?limit=1000") is not None


CHECKS = (
    every_request_ends,
    every_window_ends,
    the_controller_becomes_ready,
    status.what_is_listed_was_ordered,
    nothing_stays_drained,
    every_flow_is_delivered_on_its_path,
    every_link_is_up_with_its_true_load,
    no_rule_is_left_behind,
    no_entry_of_a_bypass_or_meter_is_left_behind,
    just_the_policed_flows_have_meters,
    protection_is_as_it_is_said,
    no_flow_is_needlessly_exposed,
    no_failure_would_overload_a_link,
    no_frame_leaks,
    the_history_can_be_read,
)


def a_restart_forgets_nothing(run, before):
    for old, new in zip(before, Shown(run).lasting(), strict=True):
        assert old == new, f"{old} becomes {new}"
