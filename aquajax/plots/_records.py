"""Records as they were read."""

import numpy as np
from matplotlib.axes import Axes

from aquajax.data._records import Records
from aquajax.plots._draw import draw
from aquajax.plots._style import MOST_SERIES, axes, chosen, colour, finish, marker, plain

_MANY_POINTS = 1000


@draw.register
def _(records: Records, ax: Axes | None = None, *, value: str | None = None) -> Axes:
    """One quantity against time, by default the first, with a colour and a marker for each pond."""
    name, ax = chosen("column", value, records.units), axes(ax)
    size = 1.5 if len(records) > _MANY_POINTS else 4.5
    if len(records.ponds) > MOST_SERIES:
        ax.plot(records.time, records[name], "o", color=colour(0), markersize=size, alpha=0.5)
    else:
        for index, pond in enumerate(records.ponds):
            time, values = (x[records.pond == index] for x in (records.time, records[name]))
            ax.plot(
                time,
                values,
                color=colour(index),
                marker=marker(index),
                markersize=size,
                linewidth=0.7 if (np.diff(time) > 0).all() else 0,
                label=plain(pond),
            )
    labels = (plain(records.label(column)) for column in (records.time_name, name))
    return finish(ax, *labels, legend=len(records.ponds) > 1)
