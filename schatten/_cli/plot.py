"""The spectrum with its band, as a picture."""

import warnings
from pathlib import Path

from matplotlib.figure import Figure

from schatten._queries import Queries
from sketches.errors import InvalidInput, printable

VALUES = 200
TITLE = 60  # characters that fit


def draw_spectrum(matrix: Queries, confidence: float, title: str, path: Path) -> None:
    answers = matrix.singular_values(VALUES, confidence=confidence)
    answers = [answer for answer in answers if answer.estimate > 0] or answers[:1]
    ranks = range(1, len(answers) + 1)
    axes = (figure := Figure(figsize=(7, 4), dpi=130, layout="constrained")).subplots()
    lower, upper = [answer.lower for answer in answers], [answer.upper for answer in answers]
    axes.fill_between(ranks, lower, upper, alpha=0.25, linewidth=0, label=f"{100 * confidence:.6g}% interval")
    axes.plot(ranks, [answer.estimate for answer in answers], marker=".", markersize=4, label="estimate")
    axes.set(xlabel="j", ylabel="j-th singular value", ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    title = printable(title)
    axes.set_title(title if len(title) <= TITLE else f"…{title[-TITLE:]}", parse_math=False)
    axes.legend(frameon=False)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a letter that the font lacks
            figure.savefig(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise InvalidInput(printable(f"{path}: {error}")) from None
