"""The controller process: putting the parts together, and obeying signals."""

import gc
import logging
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

from hitless.api.app import create_app
from hitless.api.metrics import Metrics
from hitless.formats.address import Address
from hitless.formats.scenario import load_again, read_scenario
from hitless.formats.text import reading
from hitless.model.errors import HitlessError
from hitless.openflow import framework, listener
from hitless.openflow.app import HitlessApp
from hitless.openflow.listener import Certificates
from hitless.openflow.service import Service
from hitless.rollout.settings import Settings
from hitless.store.state_file import open_journal

log = logging.getLogger("hitless")


@dataclass(frozen=True)
class Endpoints:
    openflow: Address
    rest: Address
    token: str | None
    openflow_tls: Certificates | None
    rest_tls: Certificates | None


def serve(file: Path, state: Path, settings: Settings, endpoints: Endpoints) -> None:
    """Run until SIGTERM or SIGINT. The journal is always current, so stopping needs no drain."""
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: signals.append(received))
    # With no state yet, a bad file must not leave one behind.
    scenario = None if state.exists() else read_scenario(file)
    openflow_tls = listener.tls_context(endpoints.openflow_tls, "--openflow-cert")
    rest_tls = listener.tls_context(endpoints.rest_tls, "--rest-cert")
    with open_journal(state) as journal:
        scenario = scenario or load_again(file, journal.file_flow_names())
        openflow = listener.listen(endpoints.openflow, "--openflow")
        rest = listener.listen(endpoints.rest, "--rest")
        metrics = Metrics()
        with reading(file):
            service = Service(scenario, journal, settings, metrics)
        framework.start(HitlessApp, service=service)
        framework.spawn(listener.serve_openflow, openflow, openflow_tls)
        framework.spawn(
            listener.serve_http, rest, rest_tls, create_app(service, metrics, endpoints.token)
        )
        gc.freeze()
        gc.set_threshold(20_000)
        sys.setswitchinterval(0.0005)  # The hub gets the interpreter back soon from a thread.
        where = {
            "openflow": str(Address(*openflow.getsockname()[:2])),
            "rest": f"{'https' if rest_tls else 'http'}://{Address(*rest.getsockname()[:2])}",
        }
        log.info(
            "OpenFlow on %s (%s), REST on %s, state in %s",
            *(where["openflow"], framework.NAME.replace("_", "-"), where["rest"], state),
            extra=where,
        )
        try:
            frozen = False
            while not signals or signals[0] == signal.SIGHUP:
                if signals:
                    signals.pop(0)
                    _reload(service, file)
                    gc.unfreeze()
                    gc.collect()  # The old engine, or the one that was refused.
                    frozen = False
                if not frozen and _has_settled(service):
                    frozen = True
                    gc.freeze()  # Or the collector would scan every rule in the middle of a round.
                framework.sleep(0.05)
        finally:
            service.stop()
    log.info("stopped")


def _has_settled(service: Service) -> bool:
    return not (
        service.engine.runner.runs or service.engine.ledger.pending or service.engine.sight.unheard
    )


def _reload(service: Service, file: Path) -> None:
    try:
        scenario = load_again(file, service.scenario.flows.keys())
        with reading(file):
            service.reload(scenario)
    except HitlessError as error:
        log.error("reload refused, and the old file stays in force: %s", error)
    else:
        log.info("reloaded %s", file)
