"""Draws ratios.svg and in-flight.svg from the results."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from .checkpoints import RATE

BLUE, ORANGE, GREY = "#1f6fb2", "#d9822b", "#555555"


def draw(results: dict[str, Any], out: Path) -> None:
    # Text stays text, and the same results give the same file.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "penstock", "font.size": 9})
    rows = [row for benchmark in results.values() for row in benchmark["rows"]]
    against_flink = [row for row in rows if row["against"] == "Flink" and row["better_by"]]
    in_flight = [row for row in rows if "seconds_and_kib" in row["details"]]
    for name, chart, its_rows in [("ratios", _ratios, against_flink), ("in-flight", _in_flight, in_flight)]:
        if its_rows:
            chart(its_rows).savefig(out / f"{name}.svg", metadata={"Date": None, "Creator": None})


def _ratios(rows: list[Any]) -> Figure:
    figure = Figure(figsize=(8, 0.24 * len(rows) + 0.9), layout="constrained")
    axes = figure.subplots()
    ratios = [row["better_by"] for row in rows]
    axes.barh(
        range(len(rows)), [ratio - 1 for ratio in ratios], left=1, color=[BLUE if r >= 1 else ORANGE for r in ratios]
    )
    for index, ratio in enumerate(ratios):
        axes.annotate(f"{ratio:,.1f}×", (max(ratio, 1), index), (3, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows])
    axes.set(xscale="log", xlim=(min(*ratios, 1) * 0.9, max(*ratios, 1) * 2), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("Times better than Flink 2.3.0 (logarithmic)")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}×"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _in_flight(rows: list[Any]) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = sorted({row["details"]["producers"] for row in rows})
    for position, producers in enumerate(panels, 1):
        axes = figure.add_subplot(1, len(panels), position)
        for details in (row["details"] for row in rows if row["details"]["producers"] == producers):
            color = ORANGE if details["policy"].startswith("Flink") else BLUE
            axes.plot(*zip(*details["seconds_and_kib"], strict=True), ".-", label=details["policy"], color=color)
        axes.axhline(rows[0]["other"], color=GREY, linestyle="--", linewidth=0.8, label="1 s of input")
        axes.set(title=f"{producers} producers, {RATE:,} records/s", xlabel="Seconds", ylabel="KiB in flight")
        axes.set_ylim(bottom=0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    return figure
