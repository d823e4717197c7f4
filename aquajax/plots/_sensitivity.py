"""The picture of a global sensitivity analysis."""

import numpy as np
from matplotlib.axes import Axes

from aquajax._errors import InputError
from aquajax.analysis.sensitivity._global import GlobalSensitivity
from aquajax.plots import _style as style
from aquajax.plots._draw import draw

_BARS = {
    "sobol": {"first": "alone (first order)", "total": "with interactions (total)"},
    "prcc": {"prcc": ""},
}
_TITLES = {"sobol": "share of the variance", "prcc": "partial rank correlation"}


@draw.register
def _indices(
    result: GlobalSensitivity, ax: Axes | None = None, *, index: str = "sobol", output: int = -1
) -> Axes:
    """Bars of `"sobol"` or `"prcc"` with their intervals, for one `output` of an array."""
    index = style.chosen("index", index, _BARS)
    table, outputs = result.to_dataframe(), result.values[0].size
    if not -outputs <= output < outputs:
        raise InputError(f"output is {output}. Give a number from 0 to {outputs - 1}.")
    table = (table[table["output"] == output % outputs] if "output" in table else table).head(20)
    ax, places, height = style.axes(ax), -np.arange(len(table)), 0.8 / len(_BARS[index])
    for i, (column, label) in enumerate(_BARS[index].items()):
        reach = np.abs(table[[f"{column} low", f"{column} high"]].T - table[column]).to_numpy()
        middles = places + 0.4 - height * (i + 0.5)
        ax.barh(middles, table[column], height, xerr=reach, color=style.colour(i), label=label)
    ax.set_yticks(places, [style.plain(name) for name in table["parameter"]])
    ax.axvline(0, color=style.BLACK, lw=0.8)
    return style.finish(ax, _TITLES[index], "parameter")
