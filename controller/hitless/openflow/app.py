"""The Ryu application: OpenFlow events in, the engine's events out."""

import time
from typing import Any
from weakref import WeakSet

from hitless.openflow import framework, rules
from hitless.openflow.channel import Channel
from hitless.openflow.controller import Controller
from hitless.openflow.framework import handler, ofp_event, ofproto, on
from hitless.openflow.kinds import HARMLESS_ERRORS
from hitless.openflow.listing import packet_in
from hitless.openflow.probe_frames import read_probe
from hitless.rollout import events

_MAIN = handler.MAIN_DISPATCHER
_LONG_PART = 4000  # bytes


class HitlessApp(framework.App):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto.OFP_VERSION,)

    def __init__(self, *args: Any, controller: Controller, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._controller = controller
        self._auxiliary = WeakSet[Any]()

    def start(self) -> None:
        super().start()
        framework.spawn(self._controller.driver.run)
        framework.spawn(self._review_connections)

    def _channel(self, datapath: Any, or_auxiliary: bool = False) -> tuple[str, Channel] | None:
        """The switch's name and channel, if it is in the file and the engine is using them."""
        name, channel = (
            self._controller.names.get(datapath.id),
            self._controller.channel(datapath.id),
        )
        if name is None or channel is None:
            return None
        in_use = channel.datapath is datapath or (or_auxiliary and datapath in self._auxiliary)
        return (name, channel) if in_use else None

    @on(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def _introduced(self, event: Any) -> None:
        if (
            self._controller.admits(event.msg.datapath, event.msg.datapath_id)
            and event.msg.auxiliary_id
        ):
            self._auxiliary.add(event.msg.datapath)

    @on(ofp_event.EventOFPStateChange, [_MAIN, handler.DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        if event.state != _MAIN:
            self._controller.switchboard.closed(event.datapath, time.monotonic())
        elif event.datapath not in self._auxiliary and not event.datapath.socket.is_shut:
            self._controller.switchboard.opened(event.datapath, time.monotonic())

    @on(ofp_event.EventOFPEchoReply, _MAIN)
    def _echo_answered(self, event: Any) -> None:
        self._controller.switchboard.answered(event.msg.datapath)

    def _review_connections(self) -> None:
        while True:
            framework.sleep(0.25)
            self._controller.switchboard.review(self._controller.is_cut_off, time.monotonic())
            self._controller.claim_roles()
            self._controller.clear_former_switches()

    @on(ofp_event.EventOFPRoleReply, _MAIN)
    def _role_granted(self, event: Any) -> None:
        channel = self._controller.channel_of(event.msg.datapath)
        if channel and (trial := channel.trial_of(event.msg.xid)):
            trial.takes_roles = True
        elif role := self._controller.role(event.msg.datapath):
            role.answered(event.msg)
            self._controller.role_changed(event.msg.datapath.id)

    @on(ofp_event.EventOFPBarrierReply, _MAIN)
    def _barrier_answered(self, event: Any) -> None:
        if not (channel := self._controller.channel_of(event.msg.datapath)):
            return
        if not channel.barrier_answered(event.msg.xid):
            self._pass_on_listing(channel)
        elif name := self._controller.names.get(channel.datapath.id):
            self._controller.driver.tell(events.Written(name, channel.token, channel.errors))

    def _pass_on_listing(self, channel: Channel) -> None:
        if not (listing := channel.take_listing(time.monotonic())):
            return
        if name := self._controller.names.get(channel.datapath.id):
            self._controller.driver.tell(events.TableListed(name, channel.token, listing))
        elif channel.datapath.id in self._controller.engine.former_dpids:
            self._controller.former_switches.listed(channel, listing)

    @on(ofp_event.EventOFPErrorMsg, _MAIN)
    def _error_received(self, event: Any) -> None:
        message = event.msg
        experimental = message.type == ofproto.OFPET_EXPERIMENTER
        if not experimental and (message.type, message.code) in HARMLESS_ERRORS:
            return
        text = "a vendor's error" if experimental else rules.error_text(message.type, message.code)
        if (role := self._controller.role(message.datapath)) and role.refused(message, text):
            self._controller.role_changed(message.datapath.id)
        elif channel := self._controller.channel_of(message.datapath):
            name = self._controller.names.get(message.datapath.id)
            if channel.refuse(message.xid, text) and name:
                self._controller.engine.observer.error_received(name, text)

    @on(ofp_event.EventOFPFlowStatsReply, _MAIN)
    def _table_listed(self, event: Any) -> None:
        """Every listing comes here as bytes, whichever kind of entry it has."""
        message = event.msg
        if not (channel := self._controller.channel_of(message.datapath)):
            return
        if trial := channel.trial_of(message.xid):
            trial.listed(message.xid, message.buf)
        name = self._controller.names.get(message.datapath.id)
        if name and (counts := channel.counts_in(name, message.xid, message.buf)):
            self._controller.driver.tell(counts)
        if channel.reading:
            channel.reading.add(message.xid, message.buf)
            self._pass_on_listing(channel)
        if len(message.buf) > _LONG_PART:
            framework.give_way()  # A large table must not keep the event loop to itself.

    @on(ofp_event.EventOFPPortDescStatsReply, _MAIN)
    def _ports_listed(self, event: Any) -> None:
        if (found := self._channel(event.msg.datapath)) and found[1].take_ports(event.msg):
            name, channel = found
            self._controller.driver.tell(events.PortsListed(name, channel.ports()))

    @on(ofp_event.EventOFPPortStatsReply, _MAIN)
    def _packets_counted(self, event: Any) -> None:
        if found := self._channel(event.msg.datapath):
            for port in event.msg.body:
                self._controller.driver.tell(
                    events.PortCounted(found[0], port.port_no, port.rx_bytes)
                )

    @on(ofp_event.EventOFPPortStatus, _MAIN)
    def _port_changed(self, event: Any) -> None:
        message = event.msg
        if found := self._channel(message.datapath):
            up = message.reason != ofproto.OFPPR_DELETE and found[1].forwards(message.desc)
            self._controller.driver.tell(events.PortChanged(found[0], message.desc.port_no, up))

    @on(ofp_event.EventOFPPacketIn, _MAIN)
    def _packet_received(self, event: Any) -> None:
        message, controller = event.msg, self._controller
        if not (found := self._channel(message.datapath, or_auxiliary=True)):
            return
        name, (port, frame) = found[0], packet_in(message.buf)
        if probe := read_probe(frame):
            controller.driver.tell(events.ProbeReturned(name, port, *probe))
            return
        ledger, switches = controller.engine.ledger, controller.scenario.network.switches
        frames = controller.relay.handle(ledger, (name, port), frame, time.monotonic())
        for (switch, out), answer in frames:
            if channel := controller.channel(switches[switch].dpid):
                channel.offer(rules.packet_out(out, answer))
