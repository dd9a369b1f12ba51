"""The plots of the study, as SVG."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#d55e00")


@contextmanager
def _axes(path: Path, x: str, y: str) -> Iterator[Any]:
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "hitless"}):
        figure = Figure(figsize=(6.4, 3.2), layout="constrained")
        axes = figure.subplots(subplot_kw={"xlabel": x, "ylabel": y})
        axes.spines[["top", "right"]].set_visible(False)
        yield axes
        axes.legend(frameon=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def bar_plot(path: Path, bars: Mapping[str, Mapping[int, float]], x: str, y: str) -> None:
    with _axes(path, x, y) as axes:
        for (name, heights), colour, shift in zip(bars.items(), _COLOURS, (-0.2, 0.2), strict=True):
            axes.bar(
                [n + shift for n in heights], list(heights.values()), 0.4, color=colour, label=name
            )
        axes.set_xticks(sorted({n for heights in bars.values() for n in heights}))


def time_plot(path: Path, samples: Mapping[str, Sequence[float]]) -> None:
    with _axes(path, "Planning time (s)", "Share of cases") as axes:
        for (name, seconds), colour in zip(samples.items(), _COLOURS, strict=True):
            axes.ecdf(seconds, color=colour, label=name)
        axes.set_xscale("log")
