"""Running `python -m hitless` as a fork of a process that has done the imports already.

Imports are most of what a short test costs. A fork is still a process of its own, with its own
arguments, environment, signals and exit status, in the namespaces of whoever asked for it.
"""

import atexit
import gc
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module

# Importing the server puts eventlet's versions of these into `os`.
from os import close, fork, waitpid
from pathlib import Path

from tests.support import namespaces

IMPORTS = {
    "serve": ("hitless.cli.main", "hitless.openflow.listener", "hitless.server"),
    "other": ("hitless.cli.main", "hitless.cli.client", "hitless.library"),
}
READ_AT_START = ("PYTHON", "HITLESS_FRAMEWORK", "LANG", "LC_", "TZ")


def _read_at_start(environment):
    return {name: value for name, value in environment.items() if name.startswith(READ_AT_START)}


_USUAL = _read_at_start(os.environ)


def _can_fork(command, environment):
    is_usual = command[0] == sys.executable and _read_at_start(environment) == _USUAL
    return is_usual and sys.platform == "linux"


def popen(command, env, **pipes):
    """What `ControllerProcess` needs of `subprocess.Popen`."""
    if not _can_fork(command, env):
        return subprocess.Popen(command, env=env, **pipes)
    reading, writing = os.pipe()
    with open(writing, "wb") as log:
        process = Fork(command, env, log, log)
    process.stderr = open(reading)  # noqa: SIM115 - Its reader closes it.
    return process


def run(command, env, timeout):
    """As `subprocess.run`, with the output captured as text."""
    if not _can_fork(command, env):
        return subprocess.run(command, capture_output=True, text=True, env=env, timeout=timeout)
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = Fork(command, env, stdout, stderr)
        try:
            process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(
            command, process.returncode, stdout.read(), stderr.read()
        )


class Fork:
    """One run of the command, with the methods of `subprocess.Popen`."""

    def __init__(self, command, environment, stdout, stderr):
        self.args, self.returncode = command, None
        arguments = command[command.index("hitless") + 1 :]
        line, far_end = socket.socketpair()
        with ExitStack() as stack:
            files = [stack.enter_context(far_end), stdout, stderr]
            files += map(stack.enter_context, namespaces.open_own())
            origin = _origin("serve" if arguments[:1] in (["serve"], ["discover"]) else "other")
            socket.send_fds(origin, [b"!"], [file.fileno() for file in files])
        with line:
            request = [arguments, environment, os.getcwd(), os.nice(0)]
            line.sendall(json.dumps(request).encode() + b"\n")
            self._reports = line.makefile("rb", buffering=0)
        self.pid = int(self._reports.readline())

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._reports], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = int(self._reports.readline())
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def send_signal(self, number):
        if self.returncode is None and not select.select([self._reports], [], [], 0)[0]:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def start_origins():
    """Start them now, for the forks of this process to share."""
    for kind in IMPORTS:
        _origin(kind)


@cache
def _origin(kind):
    """A socket to the process that is forked. That process ends when the socket closes."""
    ours, theirs = socket.socketpair()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, kind],
            cwd=Path(__file__).parents[2],
            env={n: v for n, v in os.environ.items() if not n.startswith(READ_AT_START)} | _USUAL,
            stdin=theirs,
            stdout=subprocess.PIPE,  # Or Python would take it that every fork can seek in it.
        )
    atexit.register(process.wait)
    atexit.register(ours.close)
    return ours


# The rest runs in the origin, and in its forks.


def _fork_for_each_request(kind):
    """Returns in each fork, with the request's file descriptors."""
    requests = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    gc.disable()
    for module in IMPORTS[kind]:
        import_module(module)
    gc.freeze()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGCHLD, _reap)
    while descriptors := socket.recv_fds(requests, 1, 16)[1]:
        if not fork():
            requests.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return descriptors
        for descriptor in descriptors:
            close(descriptor)
    os._exit(0)


def _reap(*_):
    with suppress(ChildProcessError):
        while waitpid(-1, os.WNOHANG)[0]:
            pass


def _run_command(line, stdout, stderr, *places):
    """Fork once more, so that the command has a parent to report its exit status."""
    with open(line, "rb", closefd=False) as request:
        arguments, environment, folder, niceness = json.loads(request.readline())
    namespaces.join(places)
    os.nice(niceness - os.nice(0))
    if child := fork():
        close(stdout)
        close(stderr)
        _report(line, os.waitstatus_to_exitcode(waitpid(child, 0)[1]))
        os._exit(0)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _report(line, os.getpid())
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    for descriptor in (line, stdout, stderr, *places):
        close(descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    gc.enable()
    import_module("hitless.cli.main").main()


def _report(line, number):
    with suppress(OSError), open(line, "w", closefd=False) as reports:
        print(number, file=reports)


if __name__ == "__main__":
    _run_command(*_fork_for_each_request(sys.argv[1]))
