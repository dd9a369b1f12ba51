"""The Ryu application: OpenFlow events in, calls on the engine out."""

import logging
import time
from typing import Any

from hitless.formats.values import ip_text
from hitless.model.network import Host
from hitless.openflow import framework, rules
from hitless.openflow.channel import Channel
from hitless.openflow.frames import Probes, arp_reply
from hitless.openflow.framework import handler, ofp_event, ofproto, on
from hitless.openflow.service import Service

log = logging.getLogger("hitless")

_PROBE_SECONDS = 5.0
_MOST_STANDBYS = 3
_MAIN = handler.MAIN_DISPATCHER


class HitlessApp(framework.App):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, service: Service, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._service = service
        self._probes = Probes()
        self._probe_at = 0.0
        self._hosts: tuple[object, dict[str, Host]] = None, {}

    def start(self) -> None:
        super().start()
        framework.spawn(self._service.keep_time)
        framework.spawn(self._probe)

    def _send_event(self, event: Any, state: Any) -> None:
        """Handle each event on its connection's thread. No handler waits, so none needs a queue."""
        for handle in self.get_handlers(event, state):
            try:
                handle(event)
            except Exception:
                log.exception("internal error")

    def _channel(self, datapath: Any) -> tuple[str, Channel] | None:
        """The switch's name and channel, if it is in the file and this connection is in use."""
        name, channels = (
            self._service.names.get(datapath.id),
            self._service.channels.get(datapath.id),
        )
        if name is not None and channels and channels[-1].datapath is datapath:
            return name, channels[-1]
        return None

    @on(ofp_event.EventOFPStateChange, [_MAIN, handler.DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        datapath, service = event.datapath, self._service
        channels = service.channels.get(datapath.id, [])
        in_use, name = channels[-1:], service.names.get(datapath.id)
        if event.state != _MAIN:
            channels = [channel for channel in channels if channel.datapath is not datapath]
        else:
            channels = [*channels, Channel(datapath)]
            if len(channels) > _MOST_STANDBYS + 1:
                channels.pop(0).datapath.socket.shutdown()
            if name is None:
                log.warning("ignoring the unknown dpid 0x%016x. Add it to the file", datapath.id)
        service.channels[datapath.id] = channels
        if not channels:
            del service.channels[datapath.id]
        if name is not None and channels[-1:] != in_use:
            if not channels:
                log.warning("switch %s disconnected", name)
            else:
                log.info("switch %s connected%s", name, " anew" if in_use else "")
            self._probe_at = min(self._probe_at, time.monotonic() + 0.5)
            service.connection_changed(datapath.id)
            service.pump()

    @on(ofp_event.EventOFPBarrierReply, _MAIN)
    def _barrier_answered(self, event: Any) -> None:
        if (found := self._channel(event.msg.datapath)) and found[1].answers(event.msg.xid):
            name, channel = found
            self._service.engine.written(name, channel.token, channel.errors, time.monotonic())
            self._service.pump_soon()

    @on(ofp_event.EventOFPErrorMsg, _MAIN)
    def _error_received(self, event: Any) -> None:
        message = event.msg
        if found := self._channel(message.datapath):
            experimental = message.type == ofproto.OFPET_EXPERIMENTER
            text = (
                "a vendor's error" if experimental else rules.error_text(message.type, message.code)
            )
            found[1].refuse(message.xid, text)
            self._service.engine.observer.error_received(found[0], text)

    @on(ofp_event.EventOFPFlowStatsReply, _MAIN)
    def _table_listed(self, event: Any) -> None:
        message = event.msg
        if not (found := self._channel(message.datapath)) or not found[1].answers(message.xid):
            return
        name, channel = found
        channel.entries += message.body
        if not message.flags & ofproto.OFPMPF_REPLY_MORE:
            (held, channel.others), channel.entries = rules.decode(channel.entries), []
            self._service.engine.table_read(name, channel.token, held, time.monotonic())
            self._service.pump()

    @on(ofp_event.EventOFPPortStatus, _MAIN)
    def _port_changed(self, event: Any) -> None:
        message = event.msg
        if found := self._channel(message.datapath):
            up = message.reason != ofproto.OFPPR_DELETE and rules.port_is_up(message.desc)
            self._service.engine.port_changed(found[0], message.desc.port_no, up, time.monotonic())
            self._probe_at = min(self._probe_at, time.monotonic() + 0.1)
            self._service.pump()

    @on(ofp_event.EventOFPPacketIn, _MAIN)
    def _packet_received(self, event: Any) -> None:
        message, service = event.msg, self._service
        if not (found := self._channel(message.datapath)):
            return
        (name, channel), port = found, message.match["in_port"]
        wiring = service.engine.state.wiring
        if (sender := self._probes.sender(message.data)) and sender[0] in service.names:
            changes = wiring.changes
            wiring.heard((service.names[sender[0]], sender[1]), (name, port), time.monotonic())
            if wiring.changes != changes:
                service.pump()
        elif reply := arp_reply(message.data, self._hosts_by_address()):
            channel.offer(rules.packet_out(message.datapath, port, reply))

    def _hosts_by_address(self) -> dict[str, Host]:
        network = self._service.scenario.network
        if self._hosts[0] is not network:
            self._hosts = network, {ip_text(host.ip): host for host in network.hosts.values()}
        return self._hosts[1]

    def _probe(self) -> None:
        service = self._service
        while True:
            framework.sleep(0.1)
            if time.monotonic() < self._probe_at:
                continue
            self._probe_at = time.monotonic() + _PROBE_SECONDS
            for dpid in list(service.channels):
                if dpid in service.names and dpid in service.channels:
                    channel = service.channels[dpid][-1]
                    ports = service.scenario.network.arc_from[service.names[dpid]]
                    if probes := [self._probes.message(channel.datapath, p) for p in ports]:
                        channel.offer(b"".join(probes))
                    framework.sleep(0.001)
