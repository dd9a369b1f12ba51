"""Timing, and printing a figure beside its baseline."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

from hitless.lab.emulation import Loss

# On a busy machine, long work waits its turn and short work does not, which skews their ratio.
_clock = time.process_time if os.environ.get("PROCESSOR_TIME") else time.perf_counter


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = _clock()
    result = work(*arguments, **options)
    return _clock() - start, result


def median_time(repeats: int, work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    return statistics.median(timed(work, *arguments, **options)[0] for _ in range(repeats))


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def compare(what: str, seconds: float, baseline: str, baseline_seconds: float) -> None:
    ratio = max(seconds, baseline_seconds) / min(seconds, baseline_seconds)
    verdict = "faster" if seconds < baseline_seconds else "as long"
    say(
        f"{what}: {duration(seconds)}; {baseline}: "
        f"{duration(baseline_seconds)}; {ratio:.1f} times {verdict}"
    )


def say(line: str) -> None:
    print(f"  {line}", flush=True)


def totals(losses: Mapping[str, Loss]) -> tuple[int, int, int]:
    """The packets that were sent, lost and strayed."""
    sent, lost, strayed = zip(*((s.sent, s.lost, s.strayed) for s in losses.values()), strict=True)
    return sum(sent), sum(lost), sum(strayed)
