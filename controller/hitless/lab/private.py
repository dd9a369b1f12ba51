"""A private corner of the machine for Mininet and Open vSwitch.

Everything runs in new network, process and mount namespaces. Nothing of the user's is touched,
and when the first process ends the kernel removes the rest.
"""

import importlib.machinery
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from hitless.model.errors import Unavailable, listing
from hitless.waiting import heeding_signals

_INSIDE = "HITLESS_PRIVATE_LAB"
_TOOLS = ("unshare", "setpriv", "mnexec", "ovs-vswitchd", "ovsdb-server", "ip", "tc", "ethtool")
_DEBIAN_PYTHON = "/usr/lib/python3/dist-packages"
_MODULE = Path("/sys/module/openvswitch")
_SBIN = ":/usr/sbin:/sbin"
_UNSHARE = ("unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child")

Datapath = Literal["kernel", "user"]


def obstacle() -> str | None:
    """Why Mininet cannot run here, with the cure."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return (
            "Mininet needs root on Linux. Run it with sudo, or try "
            "`hitless demo`, which needs neither"
        )
    missing = [t for t in _TOOLS if not shutil.which(t, path=os.environ.get("PATH", "") + _SBIN)]
    if missing or not _mininet():
        packages = "mininet openvswitch-switch ethtool iproute2"
        return f"{listing(missing or ['mininet'])} cannot be found. Run: apt-get install {packages}"
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        return "namespaces cannot be made here. In a container, run it with --privileged"
    return None


def inside() -> bool:
    return _INSIDE in os.environ and os.getpid() == 1


def run_privately(command: Sequence[str]) -> int:
    """Run a command as the first process of new namespaces, and return its exit code."""
    if why := obstacle():
        raise Unavailable(why)
    with tempfile.TemporaryDirectory(prefix="hitless-") as folder:
        places = dict.fromkeys(
            (_INSIDE, "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), folder
        )
        environment = {**os.environ, **places, "PATH": os.environ.get("PATH", "") + _SBIN}
        with subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", *_UNSHARE, *command], env=environment
        ) as child:
            # Ctrl-C reaches the child too, which may have a use for it at Mininet's prompt.
            handlers = {signal.SIGINT: lambda *_: None, signal.SIGTERM: lambda *_: child.kill()}
            previous = {
                number: signal.signal(number, handler) for number, handler in handlers.items()
            }
            try:
                return heeding_signals(child.wait, subprocess.TimeoutExpired)
            finally:
                for number, handler in previous.items():
                    signal.signal(number, handler)


def load_kernel_datapath() -> None:
    """The module stays loaded, which is the one trace that is left outside the namespaces."""
    modprobe = shutil.which("modprobe", path=os.environ.get("PATH", "") + _SBIN)
    if modprobe and not _MODULE.exists():
        subprocess.run([modprobe, "openvswitch"], capture_output=True)
    if not _MODULE.exists():
        raise Unavailable(
            "the kernel module openvswitch cannot be loaded here, as in a container. "
            "Use --datapath user"
        )


def start_open_vswitch(datapath: Datapath = "user") -> Path:
    """Start the daemons and make Mininet importable. Returns the private folder."""
    if not inside():
        raise Unavailable("Open vSwitch is started only inside run_privately")
    folder = Path(os.environ[_INSIDE])
    quiet = ("--pidfile", "--detach", "--log-file", "-vconsole:off", "-vsyslog:off")
    run("ip", "link", "set", "lo", "up")
    # Without IPv6, interfaces send nothing of their own accord.
    for setting in Path("/proc/sys/net/ipv6/conf").glob("default/disable_ipv6"):
        setting.write_text("1")
    run("ovsdb-tool", "create")
    run("ovsdb-server", f"--remote=punix:{folder}/db.sock", *quiet)
    run("ovs-vsctl", "--no-wait", "init")
    if datapath == "kernel":
        load_kernel_datapath()
    only_user = ["--disable-system"] if datapath == "user" else []
    # In userspace, one thread is every switch's hardware, so it must not wait for a processor.
    run("nice", "-n", "-20", "ovs-vswitchd", *only_user, *quiet)
    if spec := _mininet():
        sys.modules["mininet"] = module = importlib.util.module_from_spec(spec)
        assert spec.loader is not None
        spec.loader.exec_module(module)
    return folder


def run(*command: str, text: str | None = None) -> str:
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
    if done.returncode:
        raise Unavailable(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


def _mininet() -> importlib.machinery.ModuleSpec | None:
    """Debian installs Mininet for its own Python. Take that one package, and none beside it."""
    return importlib.machinery.PathFinder.find_spec("mininet", [*sys.path, _DEBIAN_PYTHON])
