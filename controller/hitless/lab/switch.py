"""One simulated switch, speaking real OpenFlow 1.3 over TCP."""

import asyncio
import struct
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from random import Random

from hitless.formats.address import Address
from hitless.lab import wire
from hitless.lab.counts import Counts
from hitless.lab.dataplane import DataPlane
from hitless.lab.flow_table import (
    GROUPS,
    METERS,
    Entry,
    Key,
    group_key,
    is_control,
    is_within,
    meter_key,
    table_of,
)
from hitless.lab.quirks import Quirks
from hitless.lab.wire import FlowMod
from hitless.model.match import ARP, FULL, LLDP, PROBE, VLAN_PRESENT, Match
from hitless.rollout.rules.probes import MARKER_SOURCE

_TABLE_FULL, _BAD_COMMAND, _BAD_FIELD, _BAD_PORT = (5, 1), (5, 6), (4, 6), (2, 4)
_BAD_TYPE, _BAD_TABLE, _BAD_GROUP = (1, 1), (5, 2), (2, 9)
_GROUP_EXISTS, _UNKNOWN_GROUP = (6, 0), (6, 8)
_METER_EXISTS, _UNKNOWN_METER = (12, 1), (12, 3)
_INVALID_GROUP, _INVALID_METER = (6, 1), (12, 2)
_IS_SLAVE, _STALE, _NO_ROLES = (1, 10), (11, 0), (11, 1)

_Error = tuple[int, int]


class SimulatedSwitch:
    """Set the attributes to make it misbehave. Call methods on the network's own thread."""

    def __init__(
        self, name: str, plane: DataPlane, emit: Callable[[str, int, bytes], None], rng: Random
    ) -> None:
        self.name, self._plane, self._emit, self._rng = name, plane, emit, rng
        network = plane.network
        self.dpid = network.switches[name].dpid
        self._speeds = {p: network.capacity[arc] for p, arc in network.arc_from[name].items()}
        self._speeds |= dict.fromkeys(plane.edge_ports(name), 0)
        self.ports = dict.fromkeys(self._speeds, True)
        self.delay = 0.0
        """Each batch of FlowMods lands over a random time up to this, in random order."""
        self.lag = 0.0
        """Rules take effect this long after the switch has accepted them, in the same order."""
        self.refuse: Callable[[FlowMod], bool] = lambda _: False
        """Called with each FlowMod just before it lands, except those for probes and ARP."""
        self.quirks = Quirks()
        self.refuses_probe_rules = False
        self.returns_packets = True
        self.auxiliary_id = 0
        self.silent = False
        """While set, nothing is read: messages wait, and are handled late."""
        self.online = True
        self.repeat_barriers = False
        self.verbose_masks = False
        self.entries_per_part = 200
        self.received: list[FlowMod] = []
        self.overhear: Callable[[FlowMod | None], None] = lambda _: None
        """Called with those same FlowMods, and with None for each barrier reply."""
        self.packets_in = Counter[int]()
        self.listings = self.markers_in = 0
        self._counts = Counts(name, plane, lambda: self.quirks)
        self._lagging: deque[tuple[Key, Entry | None]] = deque()
        self.roles: dict[asyncio.StreamWriter, int] = {}
        """Each open connection, with its controller's role."""
        self.generation: int | None = None
        self.takes_roles = True
        self.turned_away = 0
        """How many FlowMods came from a SLAVE."""

    @property
    def connected(self) -> bool:
        return bool(self.roles)

    def disconnect(self, stay_away: bool = True) -> None:
        self.online = not stay_away
        for writer in self.roles:
            writer.transport.abort()

    def set_port(self, number: int, up: bool) -> None:
        self._speeds.setdefault(number, 0)
        told = self.quirks.port_status(self.ports.get(number, False), up)
        self.ports[number] = up
        self._plane.set_port(self.name, number, up)
        for writer in self.roles if told is not None else ():
            port = wire.port(number, bool(told), self._speeds[number])
            _send(writer, wire.message(wire.PORT_STATUS, 0, b"\2" + bytes(7) + port))

    def receive_frame(self, port: int, frame: bytes) -> None:
        """Only probes, and frames for the controller, go anywhere."""
        if port != wire.CONTROLLER and not self.ports.get(port):
            return
        self.packets_in[port] += 1
        packet = {"eth_src": int.from_bytes(frame[6:12]), "eth_type": int.from_bytes(frame[12:14])}
        packet["eth_dst"] = int.from_bytes(frame[:6])
        self.markers_in += packet["eth_src"] == MARKER_SOURCE
        if packet["eth_type"] == LLDP and self.quirks.runs_lldp:
            return
        if packet["eth_type"] == ARP:
            packet |= {
                "arp_spa": int.from_bytes(frame[28:32]),
                "arp_tpa": int.from_bytes(frame[38:42]),
            }
        if packet["eth_type"] == 0x8100:
            packet["vlan_vid"] = VLAN_PRESENT | int.from_bytes(frame[14:16]) & 0xFFF
            packet["eth_type"] = int.from_bytes(frame[16:18])
        if not (entry := self._plane.tables[self.name].lookup(packet | {"in_port": port})):
            return
        if (source := dict(entry.rewrites).get("eth_src")) is not None:
            frame = frame[:6] + source.to_bytes(6) + frame[12:]
        if entry.port == wire.IN_PORT:
            self._emit(self.name, port, frame)
        elif entry.port == wire.CONTROLLER and self.returns_packets:
            for writer in (w for w, role in self.roles.items() if role != wire.SLAVE):
                _send(writer, wire.packet_in(port, frame))
        elif packet["eth_type"] == PROBE and entry.port in self.ports:
            is_popped = ("pop", 0) in entry.rewrites
            self._emit(self.name, entry.port, frame[:12] + frame[16:] if is_popped else frame)

    async def run(self, controller: Callable[[], Address]) -> None:
        """Connect, and connect again whenever the connection ends."""
        while True:
            if self.online:
                with suppress(OSError):
                    reader, writer = await asyncio.open_connection(*controller())
                    self.roles[writer] = wire.EQUAL
                    try:
                        await self._converse(reader, writer)
                    finally:
                        writer.close()
                        del self.roles[writer]
            await asyncio.sleep(0.05)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        _send(writer, wire.message(wire.HELLO, 0))
        buffer = bytearray()
        while self.online and (data := await reader.read(2**16)):
            while self.silent and not writer.is_closing():
                await asyncio.sleep(0.01)
            buffer += data
            batch: list[tuple[int, int, bytes]] = []
            for kind, xid, body in wire.take_messages(buffer):
                if kind in (wire.FLOW_MOD, wire.GROUP_MOD, wire.METER_MOD):
                    batch.append((kind, xid, body))
                else:
                    await self._land(batch, writer)
                    self._answer(writer, kind, xid, body)
            await self._land(batch, writer)

    async def _land(
        self, batch: list[tuple[int, int, bytes]], writer: asyncio.StreamWriter
    ) -> None:
        if self.delay:
            self._rng.shuffle(batch)
        for kind, xid, body in batch:
            if self.delay:
                await asyncio.sleep(self._rng.uniform(0, self.delay / len(batch)))
            if writer.is_closing():
                break
            self.turned_away += (is_slave := self.roles[writer] == wire.SLAVE)
            if error := _IS_SLAVE if is_slave else self._change(kind, body):
                _send(writer, _error(error, kind, xid, body))
        batch.clear()

    def _change(self, kind: int, body: bytes) -> _Error | None:
        if kind == wire.FLOW_MOD:
            return self._apply(wire.read_flow_mod(body))
        if kind == wire.METER_MOD:
            mod = wire.read_meter_mod(body)
            return self._apply_meter(*mod) if self.quirks.has_meters else _BAD_TYPE
        return self._apply_group(wire.read_group_mod(body)) if self.quirks.has_groups else _BAD_TYPE

    def _apply_group(self, mod: wire.GroupMod) -> _Error | None:
        key, accepted = group_key(mod.number), self._accepted()
        if mod.command == wire.DELETE_GROUP:
            self._delete_with_users(key)
            return None
        if mod.number > self.quirks.most_groups:
            return _INVALID_GROUP
        if (key in accepted) != (mod.command == wire.MODIFY_GROUP):
            return _GROUP_EXISTS if key in accepted else _UNKNOWN_GROUP
        if any(self._lacks_group(bucket.rewrites) for bucket in mod.buckets):
            return _BAD_GROUP
        self._set(key, Entry(None, mod.kind, buckets=mod.buckets))
        return None

    def _apply_meter(self, command: int, number: int, band: tuple[int, int]) -> _Error | None:
        key = meter_key(number)
        if command == wire.DELETE_METER:
            self._delete_with_users(key)
        elif number > self.quirks.most_meters:
            return _INVALID_METER
        elif (key in self._accepted()) != (command == wire.MODIFY_METER):
            return _UNKNOWN_METER if command == wire.MODIFY_METER else _METER_EXISTS
        else:
            self._set(key, Entry(None, band=self.quirks.rounded(band)))
        return None

    def _delete_with_users(self, key: Key) -> None:
        """A group or a meter takes the rules with it that refer to it."""
        accepted, reference = self._accepted(), key[1][0][:2]
        users = [other for other, entry in accepted.items() if reference in entry.rewrites]
        for gone in [*users, key] if key in accepted else ():
            self._set(gone, None)

    def _lacks_group(self, rewrites: wire.Rewrites) -> bool:
        number = dict(rewrites).get("group")
        return number is not None and group_key(number) not in self._accepted()

    def _apply(self, mod: FlowMod) -> _Error | None:
        needs_second_table = mod.table or "metadata" in dict(mod.rewrites)
        if needs_second_table and not self.quirks.has_second_table:
            return _BAD_TABLE
        if mod.table != table_of((mod.priority, mod.match)):
            return _BAD_FIELD
        if self._lacks_group(mod.rewrites):
            return _BAD_GROUP
        if (meter := dict(mod.rewrites).get("meter")) and meter_key(meter) not in self._accepted():
            return _UNKNOWN_METER
        if is_control(mod.match):
            if self.refuses_probe_rules and mod.priority == 0xFFFF and mod.command == wire.ADD:
                return _TABLE_FULL
            if self.quirks.refuses(mod.match) and mod.command == wire.ADD:
                return _BAD_FIELD
        else:
            self.received.append(mod)
            del self.received[:-10_000]
            self.overhear(mod)
            if self.refuse(mod):
                return _TABLE_FULL
        key = mod.priority, mod.match
        if self.quirks.ignores(key):
            return None
        if mod.command == wire.ADD:
            if self.quirks.confuses_masks and (other := self.quirks.victim(key, self._accepted())):
                self._set(other, None)
            self._set(key, Entry(mod.port, mod.cookie, mod.rewrites))
        elif mod.command != wire.DELETE_STRICT:
            return _BAD_COMMAND
        elif entry := self._accepted().get(key):
            passes = mod.out_port in (wire.ANY, entry.port) and mod.out_group == wire.ANY
            if passes and not (entry.cookie ^ mod.cookie) & mod.cookie_mask:
                self._set(key, None)
        return None

    def _set(self, key: Key, entry: Entry | None) -> None:
        self._counts.entry_set(key, entry is not None, time.monotonic())
        self._lagging.append((key, entry))
        if self.lag:
            asyncio.get_running_loop().call_later(self.lag, self._take_effect)
        while self._lagging and not self.lag:
            self._take_effect()

    def _take_effect(self) -> None:
        if self._lagging:
            self._plane.set(self.name, *self._lagging.popleft())

    def _accepted(self) -> dict[Key, Entry]:
        """The table as the switch lists it, which is ahead of the one that forwards."""
        entries = self._plane.tables[self.name].entries
        if not self._lagging:
            return entries
        return {key: entry for key, entry in (entries | dict(self._lagging)).items() if entry}

    def _answer(self, writer: asyncio.StreamWriter, kind: int, xid: int, body: bytes) -> None:
        if kind == wire.BARRIER_REQUEST:
            _send(writer, wire.message(wire.BARRIER_REPLY, xid) * (1 + self.repeat_barriers))
            self.overhear(None)
        elif kind == wire.ECHO_REQUEST:
            _send(writer, wire.message(wire.ECHO_REPLY, xid, body))
        elif kind == wire.FEATURES_REQUEST:
            features = struct.pack("!QIBB2xII", self.dpid, 0, 1, self.auxiliary_id, 1, 0)
            _send(writer, wire.message(wire.FEATURES_REPLY, xid, features))
        elif kind == wire.ROLE_REQUEST:
            _send(writer, self._change_role(writer, xid, body))
        elif kind == wire.PACKET_OUT and self.roles[writer] == wire.SLAVE:
            _send(writer, _error(_IS_SLAVE, kind, xid, body))
        elif kind == wire.PACKET_OUT:
            port, frame = wire.read_packet_out(body)
            if port == wire.TABLE and self.quirks.lacks_table_port:
                _send(writer, _error(_BAD_PORT, kind, xid, body))
            elif port == wire.TABLE and not self.quirks.drops_own_probes:
                self.receive_frame(wire.CONTROLLER, frame)
            elif self.ports.get(port):
                self._emit(self.name, port, frame)
        elif kind == wire.MULTIPART_REQUEST:
            _send(writer, self._statistics(xid, body))

    def _statistics(self, xid: int, body: bytes) -> bytes:
        asked = int.from_bytes(body[:2])
        if asked in wire.FEATURES and self.quirks.tells_features != "yes":
            refuses = self.quirks.tells_features == "refuses"
            return _error(_BAD_TYPE, wire.MULTIPART_REQUEST, xid, body) if refuses else b""
        if asked in wire.FEATURES:
            entries = self.quirks.features(asked)
        elif asked == wire.PORT_DESC:
            entries = [self._port(number) for number in self.ports]
            if self.quirks.local_name:
                entries.append(wire.port(wire.LOCAL, True, 0, self.quirks.local_name.encode()))
        elif asked == wire.PORT_STATS:
            number = int.from_bytes(body[8:12])
            entries = [wire.port_stats(number, self.packets_in[number])]
        elif asked == wire.GROUP_DESC and not self.quirks.has_groups:
            return _error(_BAD_TYPE, wire.MULTIPART_REQUEST, xid, body)
        elif asked == wire.GROUP_DESC:
            groups = self._selected(GROUPS, 0, 0, ()).items()
            entries = [wire.group_stats(g.cookie, key[1][0][1], g.buckets) for key, g in groups]
        elif asked in (wire.METER_CONFIG, wire.METER_STATS):
            if not self.quirks.has_meters:
                return _error(_BAD_TYPE, wire.MULTIPART_REQUEST, xid, body)
            entries = self._meters(with_counts=asked == wire.METER_STATS)
        elif asked == wire.AGGREGATE:
            entries = [wire.aggregate(len(self._selected(*wire.read_selection(body))))]
        else:
            entries = self._listing(*wire.read_selection(body))
        if self.quirks.never_splits:
            return wire.unsplit_multipart(xid, asked, entries)
        return wire.multipart(xid, asked, entries, self.entries_per_part)

    def _change_role(self, writer: asyncio.StreamWriter, xid: int, body: bytes) -> bytes:
        role, generation = struct.unpack("!I4xQ", body)
        if not self.takes_roles:
            return _error(_NO_ROLES, wire.ROLE_REQUEST, xid, body)
        if role in (wire.MASTER, wire.SLAVE):
            if self.generation is not None and (generation - self.generation) % 2**64 >= 2**63:
                return _error(_STALE, wire.ROLE_REQUEST, xid, body)
            self.generation = generation
        if role == wire.MASTER:
            self.roles |= {w: wire.SLAVE for w, held in self.roles.items() if held == wire.MASTER}
        self.roles[writer] = role or self.roles[writer]
        reply = struct.pack("!I4xQ", self.roles[writer], self.generation or 0)
        return wire.message(wire.ROLE_REPLY, xid, reply)

    def _selected(self, table: int, cookie: int, mask: int, match: Match) -> dict[Key, Entry]:
        found = self._accepted()
        if table or self._lagging or self._plane.tables[self.name].has_more_than_rules:
            found = {key: entry for key, entry in found.items() if table_of(key) == table}
        for test in reversed(match):  # The last fields tell most rules apart.
            if test[2] == FULL.get(test[0], test[2]):
                found = {key: found[key] for key in found if test in key[1]}
            else:
                found = {key: found[key] for key in found if is_within(key[1], (test,))}
        return {k: e for k, e in found.items() if not (e.cookie ^ cookie) & mask} if mask else found

    def _listing(self, table: int, cookie: int, mask: int, match: Match) -> list[bytes]:
        self.listings += 1
        entries, now = [], time.monotonic()
        for key, entry in self._selected(table, cookie, mask, match).items():
            listed = wire.flow_stats(
                *key, entry.port, entry.cookie, entry.rewrites, self.verbose_masks
            )
            counts = self._counts.of_rule(key, now) if self._plane.paths else (0, 0)
            entries.append(wire.with_counts(listed, *counts) if any(counts) else listed)
        return entries

    def _meters(self, with_counts: bool) -> list[bytes]:
        bands = {key[1][0][1]: own.band for key, own in self._selected(METERS, 0, 0, ()).items()}
        if not with_counts:
            return [wire.meter_config(*item) for item in bands.items()]
        counts = self._counts.of_meters(list(bands), time.monotonic())
        return [wire.meter_stats(*item) for item in counts.items()]

    def _port(self, number: int) -> bytes:
        return wire.port(number, self.ports[number], self._speeds[number])


def _send(writer: asyncio.StreamWriter, data: bytes) -> None:
    if not writer.is_closing():
        writer.write(data)


def _error(error: _Error, kind: int, xid: int, body: bytes) -> bytes:
    culprit = wire.message(kind, xid, body)[:64]
    return wire.message(wire.ERROR, xid, struct.pack("!HH", *error) + culprit)
