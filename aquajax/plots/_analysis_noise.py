"""Pictures of the long run under noise."""

import numpy as np
from matplotlib.axes import Axes

from aquajax._result import labelled
from aquajax.analysis.noise._extinction import Extinction
from aquajax.analysis.noise._invasion import Invasion
from aquajax.analysis.noise._long_run import Stationary, TimeAverage
from aquajax.plots import _style as style
from aquajax.plots._analysis import state_label
from aquajax.plots._draw import draw


@draw.register
def _stationary(result: Stationary, ax: Axes | None = None, *, state: str | None = None) -> Axes:
    """The density of one `state`, or of each own state that varies."""
    ax, labels = style.axes(ax), result._labels
    shown = range(labels.own) if state is None else [labels.index(state)]
    for i in shown:
        values = np.asarray(result.samples[:, i])
        low, high = np.quantile(values, [0.0005, 0.9995])
        if high - low > 1e-9 * abs(high):
            heights, edges = np.histogram(values, 60, (low, high), density=True)
            ax.stairs(heights, edges, color=style.colour(i), lw=1.5, label=state_label(labels, i))
    across = state_label(labels, shown[0]) if len(shown) == 1 else "state"
    return style.finish(ax, across, "probability density", legend=len(shown) > 1)


@draw.register
def _averages(result: TimeAverage, ax: Axes | None = None) -> Axes:
    names = [labelled(*pair) for pair in zip(result.names, result.units, strict=True)]
    return _estimates(style.axes(ax), names, result.mean, result.stderr, "time average")


@draw.register
def _invasion(result: Invasion, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax)
    ax.axvline(0, color=style.GREY, lw=1)
    title = labelled("invasion rate", result.time_unit and f"1/{result.time_unit}")
    return _estimates(ax, [result.species], result.rate, result.stderr, title)


@draw.register
def _extinction(result: Extinction, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax)
    ax.fill_between(
        result.ts, *result.band, color=style.BLUE, alpha=0.25, lw=0, label="95 % interval"
    )
    ax.plot(result.ts, result.by_time, color=style.BLUE)
    title = f"chance that {result.species} has fallen to {float(result.level):g}"
    return style.finish(ax, style.time_label(result.time_unit), style.plain(title))


def _estimates(ax: Axes, names: list[str], means: object, errors: object, title: str) -> Axes:
    rows, spread = -np.arange(len(names)), 2 * np.ravel(np.asarray(errors))
    label = "with two standard errors"
    ax.errorbar(
        np.ravel(np.asarray(means)), rows, xerr=spread, fmt="o", color=style.BLUE, label=label
    )
    ax.set_yticks(rows, [style.plain(name) for name in names])
    return style.finish(ax, style.plain(title), "state")
