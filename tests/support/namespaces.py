"""The namespaces that `private.run_privately` gives a command, for a fork of this process."""

import ctypes
import os
import signal
import sys
import tempfile
import traceback
from contextlib import suppress

_KINDS = {"net": 0x40000000, "pid": 0x20000000, "mnt": 0x20000}
_SET_PARENT_DEATH_SIGNAL = 1
_RECURSIVE_AND_PRIVATE = 0x4000 | 0x40000
_FOLDERS = ("HITLESS_PRIVATE_LAB", "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR")
_LIBC = ctypes.CDLL(None, use_errno=True)


def call_privately(function):
    """Call it in the first process of new namespaces. Returns its traceback, if it raises.

    When that process ends, the kernel removes all that it has started. Its temporary files go too.
    """
    with (
        tempfile.TemporaryDirectory(prefix="hitless-") as folder,
        tempfile.TemporaryFile("w+", buffering=1) as failure,
    ):

        def first_process():
            _call("mount", None, b"/", None, _RECURSIVE_AND_PRIVATE, None)
            _call("mount", b"proc", b"/proc", b"proc", 0, None)
            os.environ.update(dict.fromkeys(_FOLDERS, folder))
            os.environ["PATH"] += ":/usr/sbin:/sbin"
            os.chmod(folder, 0o711)  # PostgreSQL runs as another user.
            tempfile.tempdir = folder
            with suppress(PermissionError):
                os.nice(-5)  # What counts packets must not wait behind other work.
            function()

        def its_parent():
            _call("unshare", sum(_KINDS.values()))
            _in_a_fork(first_process, failure)

        _in_a_fork(its_parent, failure)
        failure.seek(0)
        return failure.read()


def _in_a_fork(function, failure):
    sys.stdout.flush()
    if not (child := os.fork()):
        try:
            _call("prctl", _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
            function()
        except BaseException:
            traceback.print_exc(file=failure)
        finally:
            sys.stdout.flush()
            os._exit(0)
    try:
        status = os.waitpid(child, 0)[1]
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    if status:
        print(f"Its process ended with {os.waitstatus_to_exitcode(status)}.", file=failure)


def open_own():
    return [open(f"/proc/self/ns/{kind}", "rb") for kind in _KINDS]


def join(descriptors):
    """Enter those that another process has opened. Only children enter its process namespace."""
    own = [os.stat(f"/proc/self/ns/{kind}") for kind in _KINDS]
    for descriptor, present in zip(descriptors, own, strict=True):
        if not os.path.samestat(os.fstat(descriptor), present):
            _call("setns", descriptor, 0)


def _call(name, *arguments):
    if getattr(_LIBC, name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name} failed")
