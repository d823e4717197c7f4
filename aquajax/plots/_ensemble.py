"""Ensemble bands, and the chance of having crossed a level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aquajax._errors import unknown
from aquajax.core._checks import finite
from aquajax.plots._draw import draw
from aquajax.plots._style import axes, colour, finish, plain, states_label, time_label
from aquajax.solvers.montecarlo._results import Crossing, Ensemble


@draw.register
def _(
    result: Ensemble,
    ax: Axes | None = None,
    *,
    states: Sequence[str] | None = None,
    bands: Sequence[float] = (0.5, 0.9),
    **line: Any,
) -> Axes:
    """The mean of each of the `states`, in `bands` that hold those shares of the paths."""
    names = result.states if states is None else [states] if isinstance(states, str) else states
    for name in set(names) - set(result.states):
        raise unknown("state", name, result.states)
    shares = np.sort(finite(bands, "A band", 0, 1).reshape(-1))[::-1]
    shares = shares if result._values is not None else shares[:0]
    edges = [np.asarray(result.quantile([(1 - s) / 2, (1 + s) / 2])) for s in shares]
    ax, ts, alone = axes(ax), np.asarray(result.ts), len(names) == 1
    for name in names:
        i = result.states.index(name)
        style: Any = {
            "color": colour(i),
            "label": "mean" if alone else plain(result._label(name)),
        } | line
        ax.plot(ts, np.asarray(result.mean)[:, i], **style)
        for depth, (share, band) in enumerate(zip(shares, edges, strict=True)):
            label = f"{share:.0%} of paths" if name == names[-1] else None
            shade: Any = {
                "color": style["color"],
                "alpha": min(0.15 + 0.1 * depth, 0.5),
                "linewidth": 0,
            }
            ax.fill_between(ts, *band[..., i], label=label, **shade)
    return finish(ax, time_label(result.time_unit), states_label(result, names, "mean state"))


@draw.register
def _(crossing: Crossing, ax: Axes | None = None, **line: Any) -> Axes:
    """The chance of having crossed, with two standard errors either side."""
    ax = axes(ax)
    ts, chance, error = map(np.asarray, (crossing.ts, crossing.probability, crossing.stderr))
    style: Any = {"color": colour(len(ax.lines)), "label": plain(crossing._described())} | line
    ax.plot(ts, chance, **style)
    ax.fill_between(
        ts, chance - 2 * error, chance + 2 * error, color=style["color"], alpha=0.2, linewidth=0
    )
    return finish(ax, time_label(crossing.time_unit), "chance of having crossed")
