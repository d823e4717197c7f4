"""The picture of Lyapunov exponents."""

import numpy as np
from matplotlib.axes import Axes

from aquajax.analysis.chaos._lyapunov import Lyapunov
from aquajax.plots import _style as style
from aquajax.plots._analysis import parameter_label
from aquajax.plots._draw import draw


@draw.register
def _exponents(result: Lyapunov, ax: Axes | None = None, *, count: int = 2) -> Axes:
    """The `count` largest exponents: as the run goes on, or in a batch against the parameter."""
    ax, labels = style.axes(ax), result._labels
    if not np.ndim(result.status):
        across, heights, errors = result.ts, result.running, 0 * result.running
        title = style.time_label(labels.time_unit)
    else:
        heights, errors = result.values, result.errors
        across, title = np.arange(len(heights)), "member"
        if len(result._varied) == 1:
            ((name, across),) = result._varied.items()
            title = parameter_label(labels, name)
    order = np.argsort(across)
    across, heights, errors = (np.asarray(x)[order] for x in (across, heights, errors))
    for i, (line, error) in enumerate(zip(heights.T[:count], errors.T, strict=False)):
        ax.plot(across, line, color=style.colour(i), lw=1.2, label=f"exponent {i + 1}")
        ax.fill_between(
            across, line - 2 * error, line + 2 * error, color=style.colour(i), alpha=0.2, lw=0
        )
    ax.axhline(0, color=style.GREY, lw=0.8)
    return style.finish(ax, title, style.rate_label("Lyapunov exponent", labels.time_unit))
