"""Saves a plot of a spectrum with its confidence band, or of a timeline, to a file."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from schatten._queries import MatrixQueries, QueryOptions
from schatten_sketches.arrays import Array
from schatten_sketches.errors import InvalidInput, printable
from schatten_sketches.findings.finding import UNUSUAL

TITLE = 60  # characters that fit
LABEL, LABELS = 24, 9  # characters of a key, and keys that fit side by side
ALARM = "#c0392b"


def draw_spectrum(matrix: MatrixQueries, options: QueryOptions, title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
    matrix.plot(axes=figure.subplots(), **options)
    _save(figure, title, path)


def draw_timeline(windows: list[dict[str, Any]], title: str, path: Path) -> None:
    """Plot each window's norms and score. The most unusual windows are labelled with a key of their first finding."""
    figure = Figure(figsize=(11, 5), dpi=110, layout="constrained")
    norms, scores = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    starts, ends = (np.array([window[edge][:-1] for window in windows], "M8[s]") for edge in ("start", "end"))

    def steps(values: list[float]) -> tuple[Array, Array]:
        """Return the points of a step plot: level across each window, with gaps at empty windows."""
        after = np.where(np.r_[starts[1:] == ends[:-1], False], values, np.nan)
        return np.column_stack([starts, ends, ends]).ravel(), np.column_stack([values, values, after]).ravel()

    for name, label in (("frobenius", "Frobenius norm"), ("top", "largest singular value")):
        norms.plot(*steps([float(window[name] or 0) or np.nan for window in windows]), linewidth=0.8, label=label)
    scores.plot(*steps([np.nan if w["score"] is None else w["score"] for w in windows]), linewidth=0.8, color="0.35")
    scores.axhline(UNUSUAL, color=ALARM, linewidth=0.6, linestyle=":")

    unusual = sorted((i for i, window in enumerate(windows) if window["unusual"]), key=lambda i: -windows[i]["score"])
    middles, heights = starts + (ends - starts) // 2, np.array([float(window["frobenius"] or 0) for window in windows])
    norms.plot(middles[unusual], heights[unusual], "o", color=ALARM, markersize=4, label="unusual")
    labelled: list[int] = []
    for i in unusual:
        finding = windows[i]["findings"][0]
        key = next(iter(min(filter(None, (finding["rows"], finding["cols"])), key=len, default=[])), None)
        if all(abs(middles[i] - middles[j]) > np.ptp(starts) / LABELS for j in labelled):
            labelled.append(i)
            style = {"ha": "center", "fontsize": 8, "color": ALARM, "parse_math": False, "textcoords": "offset points"}
            label = printable(finding["type"] if key is None else key)[:LABEL]
            norms.annotate(label, (middles[i], heights[i]), (0, 6), **style)

    if heights.min(initial=np.inf, where=heights > 0) < heights.max() / 30:
        norms.set_yscale("log")
    norms.margins(y=0.12)
    norms.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98))
    scores.set(ylabel="score", xlabel="UTC", ylim=(0, None))
    scores.xaxis.set_major_formatter(ConciseDateFormatter(scores.xaxis.get_major_locator()))
    _save(figure, title, path)


def _save(figure: Figure, title: str, path: Path) -> None:
    title = printable(title)
    figure.axes[0].set_title(title if len(title) <= TITLE else f"…{title[-TITLE:]}", loc="left", parse_math=False)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about glyphs that the font lacks
            figure.savefig(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise InvalidInput(printable(f"{path}: {error}")) from None
