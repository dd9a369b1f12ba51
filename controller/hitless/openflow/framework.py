"""The edge to os-ken or Ryu and their eventlet hub. Importing this patches the process.

HITLESS_FRAMEWORK=ryu selects Ryu itself. Everything else in Hitless takes the framework's
modules, and green threads, from here.
"""

import logging
import os
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

from hitless.model.errors import ScenarioError, quote

NAME = os.environ.get("HITLESS_FRAMEWORK", "os-ken").replace("-", "_")
if NAME not in ("os_ken", "ryu"):
    raise ScenarioError(f"{quote(NAME)} is unknown. Use os-ken or ryu", ("HITLESS_FRAMEWORK",))

os.environ["OSKEN_HUB_TYPE"] = "eventlet"
os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
os.environ["EVENTLET_THREADPOOL_SIZE"] = "3"  # Two that compute, and one that waits.

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # Eventlet announces its retirement on import.
    import eventlet
    import eventlet.event
    import eventlet.hubs
    import eventlet.semaphore
    import eventlet.tpool
    import eventlet.wsgi
    from eventlet.green import socket, ssl, subprocess

    eventlet.monkey_patch(thread=False)
    # Ryu 4.34 imports this name, which eventlet has dropped.
    eventlet.wsgi.ALREADY_HANDLED = getattr(eventlet.wsgi, "ALREADY_HANDLED", object())

    def _load(module: str) -> Any:
        try:
            return import_module(f"{NAME}.{module}")
        except ModuleNotFoundError as error:
            problem = f"needs the package {quote(error.name)}. Install it, or unset the variable"
            raise ScenarioError(problem, ("HITLESS_FRAMEWORK",)) from None

    app_manager = _load("base.app_manager")
    cfg = _load("cfg")
    controller = _load("controller.controller")
    handler = _load("controller.handler")
    ofp_event = _load("controller.ofp_event")
    ofp_handler = _load("controller.ofp_handler")
    ofproto = _load("ofproto.ofproto_v1_3")
    ofproto_parser = _load("ofproto.ofproto_parser")
    parser = _load("ofproto.ofproto_v1_3_parser")
    arp, ethernet, lldp, packet = (
        _load(f"lib.packet.{m}") for m in ("arp", "ethernet", "lldp", "packet")
    )

App: Any = app_manager.RyuApp if NAME == "ryu" else app_manager.OSKenApp
Semaphore: Any = eventlet.semaphore.Semaphore
Timeout: Any = eventlet.Timeout
spawn: Callable[..., Any] = eventlet.spawn
current: Callable[[], Any] = eventlet.getcurrent
sleep: Callable[[float], None] = eventlet.sleep
wsgi: Any = eventlet.wsgi
_Handler = TypeVar("_Handler")
_Result = TypeVar("_Result")
RAW_LISTINGS = {kind.to_bytes(2) for kind in (ofproto.OFPMP_FLOW, ofproto.OFPMP_AGGREGATE)}
"""The multipart replies that arrive unparsed, as flow statistics. `kinds.py` adds its own."""
_computing, _waiting = Semaphore(2), Semaphore(1)
_TURN, _gave_way_at = 0.004, 0.0
_HOPS = 4
"""A request or a switch's answer passes through several green threads, one each turn of the hub."""

__all__ = ["socket", "ssl", "subprocess"]


def on(event: Any, states: Any) -> Callable[[_Handler], _Handler]:
    """The framework's `set_ev_cls`, with types."""
    decorator: Callable[[_Handler], _Handler] = handler.set_ev_cls(event, states)
    return decorator


def _parse(datapath: Any, version: int, kind: int, size: int, xid: int, data: Any) -> Any:
    """As the framework does, except for the messages that come by the thousand.

    Those stay bytes, for `listing` to read.
    """
    if kind == ofproto.OFPT_PACKET_IN:
        message = parser.OFPPacketIn(datapath)
    elif kind == ofproto.OFPT_MULTIPART_REPLY and bytes(data[8:10]) in RAW_LISTINGS:
        message = parser.OFPFlowStatsReply(datapath)
    else:
        return parser.msg_parser(datapath, version, kind, size, xid, data)
    message.set_headers(version, kind, size, xid)
    message.buf = bytes(data)
    return message


ofproto_parser.register_msg_parser(ofproto.OFP_VERSION)(_parse)


def give_way() -> None:
    """Let the hub serve the others, unless that was done a moment ago."""
    global _gave_way_at
    if time.monotonic() > _gave_way_at + _TURN:
        for _ in range(_HOPS):
            sleep(0)
        _gave_way_at = time.monotonic()


def in_thread(work: Callable[[], _Result]) -> _Result:
    """Do work that reads no changing state on another thread, while the hub goes on."""
    with _computing:
        result: _Result = eventlet.tpool.execute(work)
    return result


def waiting(call: Callable[[], _Result]) -> _Result:
    """Make a call that blocks, while the hub goes on. Such calls take turns."""
    with _waiting:
        result: _Result = eventlet.tpool.execute(call)
    return result


def call_after(seconds: float, function: Callable[[], None]) -> Any:
    """A timer with a `cancel` method.

    Cancelling `eventlet.spawn_after` would keep the caller's variables in a reference cycle.
    """
    return eventlet.hubs.get_hub().schedule_call_global(seconds, spawn, function)


class Signal:
    """Wakes every green thread that is waiting for it."""

    def __init__(self) -> None:
        self._event: Any = None

    def send(self) -> None:
        event, self._event = self._event, None
        if event is not None:
            event.send()

    def wait(self, seconds: float) -> None:
        if seconds <= 0:
            sleep(0)
            return
        self._event = self._event or eventlet.event.Event()
        self._event.wait(seconds)


class Readable:
    """Waits until a socket has data, and stays registered with the hub from one wait to the next.

    Eventlet registers anew for each, which costs more than handling a probe does.
    """

    def __init__(self, descriptor: int) -> None:
        self._hub, self._descriptor = eventlet.hubs.get_hub(), descriptor
        self._listener: Any = None
        self._waiter: Any = None

    def wait(self) -> None:
        hub, self._waiter = self._hub, current()
        if self._listener is None:
            callbacks = self._has_data, self._waiter.throw, self.close
            self._listener = hub.add(hub.READ, self._descriptor, *callbacks)
        try:
            hub.switch()
        finally:
            self._waiter = None

    def _has_data(self, _: int) -> None:
        if self._waiter is None:
            self.close()  # The reader is busy, and the hub would spin until it is back.
        else:
            self._waiter.switch()

    def close(self) -> None:
        """Call this before closing the socket."""
        listener, self._listener = self._listener, None
        if listener is not None:
            self._hub.remove(listener)


class _Handshake(ofp_handler.OFPHandler):  # type: ignore[misc,name-defined]
    """The framework's source of OpenFlow events."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._handlers_by_kind: dict[tuple[type, Any], list[Callable[[Any], None]]] = {}

    def send_event_to_observers(self, event: Any, state: Any = None) -> None:
        """Handle each on its connection's thread, so that none waits for another switch."""
        kind = type(event), state
        if kind not in self._handlers_by_kind:
            apps = map(app_manager.lookup_service_brick, self.get_observers(event, state))
            self._handlers_by_kind[kind] = [
                own for app in apps for own in app.get_handlers(event, state)
            ]
        for handle in self._handlers_by_kind[kind]:
            try:
                handle(event)
            except Exception:
                logging.getLogger("hitless").exception("internal error")


def start(app: type, **arguments: Any) -> Any:
    """Start an application beside the framework's handshake, without the framework's listener."""
    cfg.CONF(args=[], default_config_files=[], default_config_dirs=[])
    cfg.CONF.set_override("echo_request_interval", 5.0)
    cfg.CONF.set_override("maximum_unreplied_echo_requests", 3)
    manager = app_manager.AppManager.get_instance()
    manager.instantiate(_Handshake)
    instance = manager.instantiate(app, **arguments)
    instance.start()
    return instance
