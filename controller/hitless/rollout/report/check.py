"""What one switch can do for Hitless, by what it has done and by a trial of the rest."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hitless.model.network import Link
from hitless.rollout.counters.paces import PROMPT
from hitless.rollout.engine import Engine
from hitless.rollout.observed.tables.requests import Trial
from hitless.rollout.rules.entries import (
    CONTROL_PRIORITY,
    Band,
    Body,
    Bucket,
    Buckets,
    Key,
    Labelled,
    NextHop,
    Rule,
    label_for,
)
from hitless.rollout.rules.flows import pushes_a_tag
from hitless.rollout.rules.probes import TRIAL_MATCH

_PROTECTION, _POLICING, _LOSS = "protection", "policing", "finding loss"
_NO_BYPASS_TAG = 0xFFF
_NEARLY_FULL = 0.9
_BFD = "Turn on BFD there, if it is not on"
_SILENT = "it did not answer. Check again when it is connected and in sync"


class Finding(NamedTuple):
    need: str
    purpose: str
    is_in_use: bool
    ok: bool | None
    """None where it is not known."""
    advice: str | None = None


class Check:
    def __init__(self, engine: Engine, switch: str) -> None:
        self._engine, self._observed, self._switch = engine, engine.observed, switch
        self._network, self._session = engine.ledger.network, engine.observed.tables.session[switch]
        ledger = engine.ledger
        self._flows = [ledger.flows[name] for name in sorted(ledger.through[switch])]
        self._to_try = self._entries_to_try()

    @property
    def entries(self) -> dict[Key, Body]:
        """For the trial. No packet can meet them, and their ids are free only in this step."""
        return {key: body for own in self._to_try.values() for key, body in own.items()}

    def _entries_to_try(self) -> dict[str, dict[Key, Body]]:
        ids, held = self._session.ids, self._session.table.besides_rules
        port = min(self._network.arc_from[self._switch], default=1)
        label = label_for(port, _NO_BYPASS_TAG)
        leading_there = Rule(CONTROL_PRIORITY, TRIAL_MATCH)
        found: dict[str, dict[Key, Body]] = {
            "table 1": {NextHop(label, 0): port, leading_there: Labelled(port, label)}
        }
        if groups := ids.free_groups(held):
            found["fast-failover groups"] = {groups[0]: Buckets(True, (Bucket(port, port),))}
            found["select groups"] = {groups[-1]: Buckets(False, (Bucket(0, port),))}
        if meter := next(ids.free_meters(held, start=-1), None):
            found["meters"] = {meter: Band(1024, 1024)}
        return found

    def findings(self, trial: Trial | None, has_standby: bool) -> list[Finding]:
        """`trial` is None if the switch has not answered."""
        fault = self._observed.unreachable.get(self._switch)
        advice = fault and f"{fault.why}. Point it at this controller, with OpenFlow 1.3"
        return [
            Finding("a connection", "everything", True, not fault, advice),
            self._probes(),
            self._roles(trial, has_standby),
            self._room(trial),
            *self._protection(trial),
            self._meters(trial),
            *self._counters(),
            *self._links(trial),
        ]

    def _probes(self) -> Finding:
        observed, why = self._observed, self._observed.why_timed(self._switch)
        is_known = observed.settings.probes and observed.is_connected(self._switch)
        advice = why and f"{why}. Give it a 'settle' as long as it takes to apply a rule"
        has_links = bool(self._network.arc_from[self._switch])
        is_in_use = observed.settings.probes and has_links
        return Finding("probes", "proving rounds", is_in_use, not why if is_known else None, advice)

    def _roles(self, trial: Trial | None, has_standby: bool) -> Finding:
        finding = Finding("roles", "a standby", has_standby, None, _SILENT)
        if trial and trial.takes_roles is not None:
            advice = (
                None if trial.takes_roles else "it refuses roles. Run one controller, on a file"
            )
            return finding._replace(ok=trial.takes_roles, advice=advice)
        return finding

    def _room(self, trial: Trial | None) -> Finding:
        table, most = self._session.table, trial and trial.table_sizes.get(0)
        finding = Finding("room in table 0", "flows", True, None, "it does not say how much it has")
        used = len(table.wanted) - len(table.besides_rules) + table.foreign.count
        if refused := [
            k for k in table.refused if isinstance(k, Rule) and k.priority > CONTROL_PRIORITY
        ]:
            why = self._observed.refusal_text(self._switch, refused[0])
            return finding._replace(ok=False, advice=f"it refuses a rule ({refused[0]}): {why}")
        if not most:
            return finding
        advice = f"it holds {used} rules of {most}. A reroute may need more, so move flows off it"
        return finding._replace(ok=True, advice=advice if used > _NEARLY_FULL * most else None)

    def _tried(self, need: str, trial: Trial | None, cure: str) -> tuple[bool | None, str | None]:
        if need not in self._to_try:
            return False, "no id is free. Widen --group-ids or --meter-ids, if it has more"
        if trial is None:
            return None, _SILENT
        for key in self._to_try[need]:
            if key in trial.errors:
                return False, f"it refuses {key}: {trial.errors[key]}. {cure}"
            if key not in trial.listed:
                return False, f"it accepts {key}, and does not keep it. {cure}"
        return True, None

    def _protection(self, trial: Trial | None) -> Iterator[Finding]:
        protector, cure = self._engine.protector, "Flows are exposed on the links that leave it"
        protected = list(filter(protector.is_protected, self._flows))
        is_in_use = self._observed.settings.protect or bool(protected)
        ok, advice = self._tried("table 1", trial, cure)
        if ok and (error := protector.switch_errors.no_labels.get(self._switch)):
            ok, advice = False, f"{error.why}. {cure}"
        yield Finding("table 1", _PROTECTION, is_in_use, ok, advice)
        cure += ". If it has lower ids, give them with --group-ids"
        need = "fast-failover groups"
        yield Finding(need, _PROTECTION, is_in_use, *self._tried(need, trial, cure))
        is_in_use = any(pushes_a_tag(flow, self._switch) for flow in protected)
        need, purpose = "select groups", "protecting circuits that push a tag here"
        yield Finding(need, purpose, is_in_use, *self._tried(need, trial, cure))

    def _meters(self, trial: Trial | None) -> Finding:
        policing, starting = self._engine.policing, self._engine.ledger.starting[self._switch]
        flows = map(self._engine.ledger.flows.__getitem__, starting.values())
        cure = "Flows that start here are not policed. If it has lower ids, give --meter-ids"
        ok, advice = self._tried("meters", trial, cure)
        if fault := policing.fault_of(self._switch):
            ok, advice = False, f"{fault}. Police those flows before they reach it"
        return Finding("meters", _POLICING, any(map(policing.is_asked_for, flows)), ok, advice)

    def _counters(self) -> Iterator[Finding]:
        paces, switch = self._engine.rates.paces, self._switch
        ends_here = any(switch in flow.ends for flow in self._flows)
        for need, purpose, ok, effect in (
            ("packet counters", _LOSS, paces.counts_packets(switch), "'loss' is null"),
            ("byte counters", "measuring rates", paces.counts_octets(switch), "rates are null"),
        ):
            advice = {
                True: None,
                False: f"it lacks them, so {effect} for the flows that start or end here",
                None: "they are read once a flow starts or ends here",
            }
            yield Finding(need, purpose, ends_here, ok, advice[ok])
        finding = Finding("counters that are renewed", _LOSS, ends_here, True)
        if (pace := paces.of(switch)) is None:
            yield finding._replace(ok=None, advice="that shows once traffic starts or ends here")
        elif pace > max(PROMPT, 1.5 * self._engine.rates.period):
            later = "so loss and rates are reported that much later"
            yield finding._replace(advice=f"they change only every {pace:.0f} s, {later}")
        else:
            yield finding

    def _links(self, trial: Trial | None) -> Iterator[Finding]:
        network, shortfalls = self._network, self._shortfalls()
        is_protecting = any(map(self._engine.protector.is_protected, self._flows))
        for port, arc in network.arc_from[self._switch].items():
            link = network.link[arc]
            finding = Finding(f"the MTU of {link}", "frames of full size", True, True)
            if link in shortfalls:
                yield finding._replace(ok=False, advice=shortfalls[link])
            elif self._observed.mtus.of_link(link) is None:
                yield finding._replace(ok=None, advice="it has not been measured")
            else:
                yield finding
            if trial and port in trial.ports_without_speed:
                advice = f"port {port} looks like a tunnel, which stays up when it fails. {_BFD}"
                yield Finding(f"BFD on {link}", _PROTECTION, is_protecting, None, advice)
        if is_protecting:
            advice = f"a port may stay up when its link fails, as behind a media converter. {_BFD}"
            yield Finding("ports that go down with their links", _PROTECTION, True, None, advice)

    def _shortfalls(self) -> Mapping[Link, str]:
        """For each link that is too narrow for the tags in use, the worst case in words."""
        mtus, ledger = self._observed.mtus, self._engine.ledger
        found = [
            (s, flow.service) for flow in self._flows for s in mtus.shortfalls_on_its_path(flow)
        ]
        for bypass, record in ledger.bypasses.records.items():
            names = record.flows.keys() & ledger.flows.keys() if self._switch in bypass.path else ()
            for flow in map(ledger.flows.__getitem__, sorted(names)):
                own = mtus.shortfalls_on_a_bypass(flow, bypass.path)
                found += ((shortfall, f"a bypass of {flow.service}") for shortfall in own)
        found.sort(key=lambda item: item[0].needed)
        return {own.link: f"{own} for {user}. Raise it at both ends" for own, user in found}
