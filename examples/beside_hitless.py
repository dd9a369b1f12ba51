"""A Ryu app that shares its switches with Hitless. It prints the packets that no rule takes.

Run it with `python beside_hitless.py PORT`, and give each switch both controllers.
"""

import os
import sys
from typing import Any

os.environ["OSKEN_HUB_TYPE"] = "eventlet"

import eventlet

eventlet.monkey_patch(thread=False)

from os_ken import cfg  # noqa: E402
from os_ken.base.app_manager import AppManager, OSKenApp  # noqa: E402
from os_ken.controller import handler, ofp_event  # noqa: E402
from os_ken.ofproto import ofproto_v1_3  # noqa: E402

HITLESS_ETHERTYPE, HITLESS_MACS = bytes.fromhex("88b5"), bytes.fromhex("024869746c")


def is_from_hitless(frame: bytes) -> bool:
    """Every controller gets Hitless's probes and markers. Neither forward nor learn from them."""
    return frame[12:14] == HITLESS_ETHERTYPE or HITLESS_MACS in (frame[:5], frame[6:11])


class Monitor(OSKenApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)  # type: ignore[untyped-decorator]
    def connected(self, event: Any) -> None:
        switch = event.msg.datapath
        parser, constants = switch.ofproto_parser, switch.ofproto
        to_us = parser.OFPActionOutput(constants.OFPP_CONTROLLER, constants.OFPCML_NO_BUFFER)
        instructions = [parser.OFPInstructionActions(constants.OFPIT_APPLY_ACTIONS, [to_us])]
        # A low priority, so that Hitless's rules come first.
        switch.send_msg(parser.OFPFlowMod(switch, priority=0, instructions=instructions))
        print(f"switch {switch.id} connected", flush=True)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def packet_in(self, event: Any) -> None:
        frame = bytes(event.msg.data)
        if not is_from_hitless(frame):
            source, kind = frame[6:12].hex(":"), frame[12:14].hex()
            print(f"switch {event.msg.datapath.id}: type 0x{kind} from {source}", flush=True)


if __name__ == "__main__":
    import os_ken.controller.controller  # noqa: F401  It registers the options below.

    cfg.CONF(args=["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={sys.argv[1]}"])
    AppManager.run_apps([__file__, "os_ken.controller.ofp_handler"])
