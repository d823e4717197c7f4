"""Pictures of cycles, their branches and their bifurcations."""

import numpy as np
from matplotlib.axes import Axes

from aquajax._errors import InputError
from aquajax.analysis.cycles._branch import NAMES, CycleBranch, CyclePoint
from aquajax.analysis.cycles._cycle import Cycle
from aquajax.analysis.cycles._orbit_diagram import OrbitDiagram
from aquajax.numerics._types import Number
from aquajax.plots import _style as style
from aquajax.plots._analysis import (
    by_stability,
    finish_above,
    finish_diagram,
    once,
    parameter_label,
    state_index,
    state_label,
)
from aquajax.plots._draw import draw

_MARKS = {
    "period-doubling": ("v", style.RED),
    "fold": ("s", style.ORANGE),
    "torus": ("*", style.BLUE),
    "branch": ("D", style.BLACK),
}
_LOOKS = {"stable cycle": style.GREEN, "unstable cycle": style.PURPLE}


@draw.register
def _cycle(cycle: Cycle, ax: Axes | None = None) -> Axes:
    if np.ndim(cycle.period):
        raise InputError("These are several orbits. Draw one at a time, or read .ts and .ys.")
    ax, labels = style.axes(ax), cycle._labels
    present = [i for i in range(labels.own) if cycle.ys[:, i].any()]
    for i in present:
        ax.plot(cycle.ts, cycle.ys[:, i], color=style.colour(i), label=state_label(labels, i))
    peaks = cycle.maximum[present]
    if present and cycle.minimum[present].min() > 0 and peaks.max() > 100 * peaks.min():
        ax.set_yscale("log")
    return style.finish(ax, style.time_label(labels.time_unit), "state")


@draw.register
def _branch(branch: CycleBranch, ax: Axes | None = None, *, state: str | None = None) -> Axes:
    """The least and greatest value of one state on each cycle, with the bifurcations marked."""
    ax, origin, cycles = style.axes(ax), branch.point, branch.cycles
    index = state_index(cycles[0]._labels, state)
    rows: list[tuple[Number, ...]] = [
        (c.value, c.minimum[index], c.maximum[index], c.stable) for c in cycles
    ]
    # A bifurcation counts as unstable, so that a solid line ends exactly there.
    for point in branch.points[::-1]:
        row = point.value, point.cycle.minimum[index], point.cycle.maximum[index], False
        rows.insert(point._after + 1, row)
    if not isinstance(origin, Cycle):
        rows.insert(0, (float(origin.value), *[float(origin.state[index])] * 2, cycles[0].stable))
    values, lows, highs, stable = (np.array(column) for column in zip(*rows, strict=True))
    for heights in (lows, highs):
        by_stability(ax, values, heights, stable, _LOOKS)
    for point in branch.points:
        draw(point, ax, state=state)
    return finish_diagram(ax, cycles[0]._labels, str(cycles[0].parameter), state)


@draw.register
def _point(point: CyclePoint, ax: Axes | None = None, *, state: str | None = None) -> Axes:
    ax, labels, (marker, colour) = style.axes(ax), point.cycle._labels, _MARKS[point.kind]
    index = state_index(labels, state)
    heights = [point.cycle.minimum[index], point.cycle.maximum[index]]
    label = once(ax, NAMES[point.kind])
    ax.plot([point.value] * 2, heights, marker, color=colour, ms=7, zorder=5, label=label)
    return finish_diagram(ax, labels, point.parameter, state)


@draw.register
def _orbit_diagram(diagram: OrbitDiagram, ax: Axes | None = None) -> Axes:
    ax, labels = style.axes(ax), diagram._labels
    ax.plot(diagram.values, diagram.heights, ".", color=style.BLACK, ms=1.2, mew=0, rasterized=True)
    height = style.label(diagram._shown, labels.units[labels.index(diagram.state)])
    return finish_above(ax, parameter_label(labels, diagram.parameter), height)
