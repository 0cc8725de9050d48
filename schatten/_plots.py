"""Plots a spectrum with its confidence band."""

from importlib.util import find_spec
from typing import Any

from schatten_sketches.answer import Answer, count_resolved
from schatten_sketches.errors import InvalidInput


def require_matplotlib(wanted: str) -> None:
    if find_spec("matplotlib") is None:
        raise InvalidInput(f"{wanted} needs matplotlib: pip install matplotlib")


def plot_spectrum(answers: list[Answer], axes: Any = None) -> Any:
    if axes is None:
        require_matplotlib("plot")
        from matplotlib import pyplot

        axes = pyplot.gca()
    answers = [answer for answer in answers if answer.estimate > 0] or answers[:1]
    ranks, level = range(1, len(answers) + 1), f"{100 * answers[0].confidence:.6g}% interval"
    lower, upper = [answer.lower for answer in answers], [answer.upper for answer in answers]
    axes.fill_between(ranks, lower, upper, alpha=0.25, linewidth=0, label=level)
    estimates, resolved = [answer.estimate for answer in answers], count_resolved(answers)
    (line,) = axes.plot(ranks[:resolved], estimates[:resolved], marker=".", markersize=4, label="estimate")
    if resolved < len(answers):
        rest = slice(max(resolved - 1, 0), None)
        axes.plot(ranks[rest], estimates[rest], linestyle=":", color=line.get_color())
        axes.axvline(resolved + 0.5, color="0.4", linewidth=0.8, linestyle="--", label=f"resolved up to j = {resolved}")
    axes.set(xlabel="j", ylabel="j-th singular value", ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(frameon=False)
    return axes
