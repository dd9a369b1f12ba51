"""Run seeds of faults, shrink one that fails, or replay a transcript."""

import argparse
import faulthandler
import gc
import json
import logging
import multiprocessing
import os
import re
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from tests.support.faults.chooser import Chooser
from tests.support.faults.run import play
from tests.support.faults.shrink import shrink
from tests.support.faults.transcript import Transcript

_LONGEST_SEED = 300
"""After so many real seconds, a run is taken to hang."""


def _arguments():
    parser = argparse.ArgumentParser(prog="scripts/fault-runs", description=__doc__)
    add = parser.add_argument
    add("first", type=int, nargs="?", help="the first seed")
    add("count", type=int, nargs="?", default=1, help="how many seeds to run")
    add("--workers", type=int, default=os.cpu_count(), help="by default, one for each core")
    add("--shrink", type=Path, metavar="FOLDER", help="write a transcript of each kind of failure")
    add("--kind", help="heed only the failures whose kind matches this, and stop at the first")
    add("--replay", type=Path, nargs="+", metavar="FILE", help="run transcripts, and no seeds")
    add("--timings", type=int, default=1, help="replay each with so many different timings")
    add("--log", action="store_true", help="print the steps, the answers and the controller's log")
    add("--rules", action="store_true", help="with --log, print every change to a table too")
    add("--plant", metavar="BUG", help="a function of tests/support/planted_bugs.py")
    add("--json", action="store_true", help="print the failures and the counts as JSON")
    arguments = parser.parse_args()
    if (arguments.first is None) == (arguments.replay is None):
        parser.error("give either the first seed or --replay")
    return arguments


def _print_the_log(run):
    def stamp(record):
        record.clock = run.world.now
        return True

    handler = logging.StreamHandler(sys.stdout)
    handler.addFilter(stamp)
    handler.setFormatter(logging.Formatter("%(clock)8.3f %(name)-7s %(message)s"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)


class _Case:
    """A seed or a file, which a worker can run."""

    def __init__(self, arguments, seed=None, file=None, timing=0):
        self.name = str(seed) if file is None else file.stem + f"+{timing}" * bool(timing)
        self._seed, self._file, self._timing = seed, file, timing
        self._watch = _print_the_log if arguments.log else None

    def run(self):
        """Returns its name, its transcript, its failures and its counts."""
        faulthandler.dump_traceback_later(_LONGEST_SEED, exit=True)
        if self._file:
            transcript = Transcript.read(self._file)
            transcript = replace(transcript, timing=transcript.timing + self._timing)
            run = play(transcript, watch=self._watch)
        else:
            chooser = Chooser(self._seed)
            transcript = chooser.transcript
            run = play(transcript, chooser.steps, watch=self._watch)
        faulthandler.cancel_dump_traceback_later()
        return self.name, transcript if run.failures else None, run.failures, +run.seen


def _cases(arguments):
    if arguments.replay:
        timings = range(arguments.timings)
        return [_Case(arguments, file=f, timing=t) for f in arguments.replay for t in timings]
    seeds = range(arguments.first, arguments.first + arguments.count)
    return [_Case(arguments, seed) for seed in seeds]


def _results(cases, workers):
    if workers == 1 or len(cases) == 1:
        yield from map(_Case.run, cases)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))
    try:
        yield from pool.map(_Case.run, cases)
    finally:
        pool.shutdown(cancel_futures=True)


def _run_all(arguments):
    """Returns the failing runs by kind, and the counts of what happened."""
    failing, seen = defaultdict(list), Counter()
    workers = 1 if arguments.log else arguments.workers
    for name, transcript, failures, counts in _results(_cases(arguments), workers):
        seen += counts + Counter(runs=1)
        for kind, text in failures.items():
            if re.search(arguments.kind or "", kind):
                failing[kind].append((name, text, transcript))
        if seen["runs"] % 500 == 0:
            print(f"{seen['runs']:,} runs, {len(failing)} kinds of failure", file=sys.stderr)
        if failing and arguments.kind:
            break
    return failing, seen


def _report(failing, seen, seconds):
    for kind, runs in sorted(failing.items(), key=lambda item: -len(item[1])):
        print(f"{kind}: {len(runs)}, in {' '.join(name for name, *_ in runs[:12])}")
        for name, text, _ in runs[:3]:
            print(f"    {name}: {text:.250}")
    failed = {name for runs in failing.values() for name, *_ in runs}
    print(f"{len(failed):,} of {seen['runs']:,} runs failed, in {seconds:.0f} s")


def _shrink_each_kind(failing, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for kind, runs in failing.items():
        name, _, transcript = min(runs, key=lambda run: len(run[2].steps))
        file = folder / f"{kind.replace('_', '-')}-{name}.json"
        shrink(transcript, kind).write(file)
        print(f"scripts/fault-runs --log --replay {file}")


def main():
    if os.environ.get("PYTHONHASHSEED") != "0":  # The order of sets is part of a run.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    arguments, start = _arguments(), time.monotonic()
    logging.basicConfig(level=logging.ERROR, handlers=[logging.NullHandler()])
    if arguments.rules:
        logging.getLogger("faults").setLevel(logging.DEBUG)
    if arguments.plant:
        from tests.support import planted_bugs

        getattr(planted_bugs, arguments.plant)()
    gc.freeze()
    gc.set_threshold(50_000)
    failing, seen = _run_all(arguments)
    if arguments.json:
        failures = {kind: {name: text for name, text, _ in runs} for kind, runs in failing.items()}
        print(json.dumps({"failures": failures, "seen": seen}))
    else:
        _report(failing, seen, time.monotonic() - start)
    if arguments.shrink:
        _shrink_each_kind(failing, arguments.shrink)
    return bool(failing)


if __name__ == "__main__":
    sys.exit(main())
