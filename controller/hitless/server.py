"""The controller process: putting the parts together, and obeying signals and the election."""

import gc
import hashlib
import logging
import signal
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from hitless.api.access import Access
from hitless.api.app import create_app
from hitless.api.metrics import Metrics
from hitless.formats.address import Address
from hitless.formats.scenario import load_again, read_scenario
from hitless.formats.text import reading
from hitless.model.errors import HitlessError, ScenarioError, Unavailable, listing
from hitless.openflow import framework, listener
from hitless.openflow.app import HitlessApp
from hitless.openflow.controller import Controller
from hitless.openflow.listener import Certificates
from hitless.openflow.wakeup import Wakeup
from hitless.rollout.events import Noted
from hitless.rollout.history import Happening
from hitless.rollout.intent.jobs import Origin
from hitless.rollout.settings import RETRY, Settings
from hitless.store.journal import Damaged, SqlJournal
from hitless.store.lease import Election, Standing, TermTables
from hitless.store.location import DatabaseUrl
from hitless.store.state_file import open_journal

log = logging.getLogger("hitless")

_LOOK_AGAIN = 0.25
_UNFIT_FOR = 5.0
_COLLECT_EVERY = 2000, 2, 50_000
"""Young objects are collected in small lots, so that no collection holds up the event loop."""


@dataclass(frozen=True)
class Endpoints:
    openflow: Address
    rest: Address
    token: str | None
    openflow_tls: Certificates | None
    rest_tls: Certificates | None
    advertised: str | None = None
    """Where clients reach this controller's REST, for a standby to tell them."""
    tokens: Path | None = None


def serve(file: Path, state: Path | DatabaseUrl, settings: Settings, endpoints: Endpoints) -> None:
    """Run until SIGTERM or SIGINT. The journal is always current, so stopping needs no drain."""
    wakeup = Wakeup(signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    access = Access(endpoints.token, endpoints.tokens)
    with ExitStack() as stack:
        # With no state yet, a bad file must not leave one behind.
        scenario = read_scenario(file) if isinstance(state, Path) and not state.exists() else None
        openflow_tls = listener.tls_context(endpoints.openflow_tls, "--openflow-cert")
        rest_tls = listener.tls_context(endpoints.rest_tls, "--rest-cert")
        if isinstance(state, Path):
            election, journal = None, stack.enter_context(open_journal(state))
            known = journal.file_flow_names()
        else:
            known = (election := Election(state)).file_flows
            election.file = _digest(file)
        # A switch that is refused waits longer and longer, so the port opens before the slow part.
        openflow = listener.listen(endpoints.openflow, "--openflow")
        scenario = scenario or load_again(file, known)
        rest = listener.listen(endpoints.rest, "--rest")
        scheme, bound = "https" if rest_tls else "http", Address(*rest.getsockname()[:2])
        where = {
            "openflow": str(Address(*openflow.getsockname()[:2])),
            "rest": f"{scheme}://{bound}",
        }
        url = endpoints.advertised or f"{scheme}://{_from_outside(bound)}"
        metrics = Metrics()
        controller = Controller(scenario, settings, metrics, url, election)
        sys.setswitchinterval(
            0.0005
        )  # The event loop gets the interpreter back soon from a thread.
        candidate = _Candidate(controller, election, file) if election else None
        if election and candidate:
            election.start(url, wakeup.wake)
            stack.callback(election.stop)
            candidate.follow(starting=True)
        else:
            with reading(file):
                controller.lead(journal)
        stack.callback(controller.stop)
        framework.start(HitlessApp, controller=controller)
        framework.spawn(listener.serve_openflow, openflow, openflow_tls)
        framework.spawn(
            listener.serve_http, rest, rest_tls, create_app(controller, metrics, access)
        )
        gc.freeze()
        gc.set_threshold(*_COLLECT_EVERY)
        gc.enable()
        log.info(
            "OpenFlow on %s (%s), REST on %s, state in %s",
            *(where["openflow"], framework.NAME.replace("_", "-"), where["rest"], state),
            extra=where,
        )
        _run(controller, file, access, wakeup, candidate)
    log.info("stopped")


def _run(
    controller: Controller,
    file: Path,
    access: Access,
    wakeup: Wakeup,
    candidate: "_Candidate | None",
) -> None:
    swept, frozen = controller.engines_retired, None
    while not wakeup.signals or wakeup.signals[0] == signal.SIGHUP:
        if wakeup.signals:
            wakeup.signals.pop(0)
            _reload(controller, file)
            _reload_tokens(controller, access)  # Its event must go to the new engine.
            swept = -1  # An engine that was refused is garbage too.
        if candidate:
            candidate.follow()
        if swept != controller.engines_retired:
            gc.unfreeze()
            gc.collect()
            swept, frozen = controller.engines_retired, None
        if frozen != controller.has_engine and controller.has_settled:
            frozen = controller.has_engine
            gc.freeze()  # Or the collector would scan every rule in the middle of a round.
        wakeup.wait(_LOOK_AGAIN)


def _reload_tokens(controller: Controller, access: Access) -> None:
    try:
        names = access.reload()
    except HitlessError as error:
        log.error("the old tokens stay in force: %s", error)
        _note_reload(controller, f"reload of the tokens refused: {error}")
        return
    if names:
        log.info("the tokens of %s have changed", listing(names))
        _note_reload(controller, f"reload the tokens, changing those of {listing(names)}")


def _note_reload(controller: Controller, text: str) -> None:
    if controller.has_engine:
        controller.tell(Noted(Happening("reload", text, Origin("signal"))))


def _reload(controller: Controller, file: Path) -> None:
    try:
        scenario = load_again(file, controller.scenario.flows.keys())
        with reading(file):
            controller.reload(scenario)
    except HitlessError as error:
        log.error("reload refused, and the old file stays in force: %s", error)
        _note_reload(controller, f"reload refused: {error}")
        return
    if controller.election:
        controller.election.file = _digest(file)
    _note_reload(controller, f"reload {file}")
    log.info("reloaded %s", file)


def _digest(file: Path) -> str:
    try:
        return hashlib.sha256(file.read_bytes()).hexdigest()
    except OSError:
        return ""


def _from_outside(address: Address) -> Address:
    everywhere = address.host in ("0.0.0.0", "::")
    return address._replace(host=framework.socket.gethostname()) if everywhere else address


class _Candidate:
    """Starts the engine when a term is won, and drops it once another has begun."""

    def __init__(self, controller: Controller, election: Election, file: Path) -> None:
        self._controller, self._election, self._file = controller, election, file
        self._tables: TermTables | None = None
        self._told = Standing()

    def follow(self, starting: bool = False) -> None:
        """While `starting`, a file that does not fit the state is an error."""
        controller, election = self._controller, self._election
        election.attend()
        self._tell(standing := election.standing)
        # Until a successor shows itself, the engine still answers ARP and shows the network.
        if self._tables and (standing.term != self._tables.term or controller.is_outranked):
            if not election.holds(standing.term):
                log.warning("term %d is over, so this controller is a standby", self._tables.term)
            controller.stand_by()
            self._close()
        if self._tables or not election.holds(standing.term):
            return
        self._tables = TermTables(election, standing.term, framework.waiting)
        try:
            with reading(self._file):
                controller.lead(SqlJournal(self._tables), standing.term)
        except (ScenarioError, Damaged, Unavailable) as error:
            election.give_up(standing.term, RETRY if isinstance(error, Unavailable) else _UNFIT_FOR)
            self._close()
            if starting:
                raise
            if controller.unfit != (why := f"this controller cannot take over: {error}"):
                log.error("%s", why)
            controller.unfit = why
        else:
            log.info("leading in term %d", standing.term)

    def _close(self) -> None:
        if self._tables:
            framework.spawn(self._tables.close)
        self._tables = None

    def _tell(self, standing: Standing) -> None:
        told, self._told = self._told, standing
        if standing.fault and not told.fault:
            log.error("%s", standing.fault)
        elif told.fault and not standing.fault:
            log.warning("the database %s answers again", self._election.url)
        is_news = (standing.term, standing.leader) != (told.term, told.leader)
        if is_news and standing.leader and not self._election.holds(standing.term):
            log.info("standing by for %s, in term %d", standing.leader, standing.term)
        if standing.differing and standing.differing != told.differing:
            log.warning(
                "%s differs from the file of %s. Give every controller the same, and reload",
                *(self._file, listing(standing.differing)),
            )
