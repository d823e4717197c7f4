"""Colours, axes and text for every picture. Nothing here changes a global matplotlib setting."""

from collections.abc import Collection, Sequence
from typing import Literal, Protocol

from matplotlib.axes import Axes

from aquajax._errors import unknown
from aquajax._result import labelled
from aquajax._wording import printable

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)
MARKERS = "osD^vP*X"
MOST_SERIES = 2 * len(COLOURS)
SIZE = (7.0, 4.2)


class _Run(Protocol):
    @property
    def states(self) -> Sequence[str]: ...

    @property
    def units(self) -> Sequence[str]: ...


def colour(index: int) -> str:
    """The colour of the `index`-th series."""
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    """The marker of the `index`-th series. With its colour, it differs for `MOST_SERIES` series."""
    return MARKERS[(index + index // len(COLOURS)) % len(MARKERS)]


def chosen(kind: str, name: str | None, known: Collection[str]) -> str:
    """`name` if it is known, or the first that is known if it is `None`."""
    if name is not None and name not in known:
        raise unknown(kind, name, known)
    return next(iter(known)) if name is None else name


def plain(text: object) -> str:
    """A user's text, made safe from mathtext, and from legends' habit of hiding `_names`."""
    shown = printable(text).replace("\n", " ").replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def axes(ax: Axes | None, **options: str | None) -> Axes:
    """`ax`, or the axes of a new figure made with `options` such as `projection="3d"`."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(figsize=SIZE, layout="constrained").add_subplot(**options)


def label(name: str, unit: str) -> str:
    """A name with its unit, for an axis or a legend."""
    return plain(labelled(name, unit))


def rate_label(name: str, time_unit: str) -> str:
    """The label of a quantity per unit of time."""
    return label(name, time_unit and f"1/{time_unit}")


def time_label(unit: str) -> str:
    """The label of a time axis."""
    return label("time", unit)


def states_label(result: _Run, names: Sequence[str], several: str) -> str:
    """The label of an axis that shows some states of a run: the one's own, or `several`."""
    units = {result.units[result.states.index(name)] for name in names}
    unit = units.pop() if len(units) == 1 else "units as in the legend"
    return label(names[0] if len(names) == 1 else several, unit)


def finish(
    ax: Axes,
    xlabel: str,
    ylabel: str,
    *,
    legend: bool = True,
    place: Literal["best", "upper left"] = "best",
) -> Axes:
    """Label the axes, tidy the frame, and add a legend if anything has a label."""
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(True, color="#E6E6E6", linewidth=0.6)
        ax.set_axisbelow(True)
    entries = len(ax.get_legend_handles_labels()[0])
    if legend and entries:
        ax.legend(loc=place, frameon=False, fontsize="small", ncols=1 + (entries - 1) // 7)
    return ax
