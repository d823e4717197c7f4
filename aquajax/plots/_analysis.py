"""Pictures of equilibria and bifurcation diagrams."""

import numpy as np
from matplotlib.axes import Axes

from aquajax.analysis._labels import Labels
from aquajax.analysis.continuation._diagram import Branch, Diagram
from aquajax.analysis.continuation._special import NAMES, SpecialPoint
from aquajax.analysis.equilibria._result import Equilibria, Equilibrium
from aquajax.analysis.hopf._threshold import Threshold
from aquajax.plots import _style as style
from aquajax.plots._draw import draw

MARKS = {"hopf": ("o", style.RED), "fold": ("s", style.ORANGE), "branch": ("D", style.BLACK)}


def parameter_label(labels: Labels, name: str) -> str:
    return style.label(name, labels.unit(name))


def state_label(labels: Labels, index: int) -> str:
    return style.label(labels.states[index], labels.units[index])


def once(ax: Axes, label: str) -> str | None:
    """`label`, unless the legend has it already."""
    return None if label in ax.get_legend_handles_labels()[1] else label


@draw.register
def _diagram(diagram: Diagram, ax: Axes | None = None, *, state: str | None = None) -> Axes:
    """One `state`, by default the first, against the parameter."""
    ax = style.axes(ax)
    for branch in diagram.branches:
        draw(branch, ax, state=state)
    for point in diagram.points:
        draw(point, ax, state=state)
    if diagram.interval[0] <= diagram.present <= diagram.interval[1]:
        ax.axvline(diagram.present, color=style.GREY, ls=":", lw=1, label="present value")
    return finish_diagram(ax, diagram._labels, diagram.parameter, state)


@draw.register
def _branch(branch: Branch, ax: Axes | None = None, *, state: str | None = None) -> Axes:
    ax, heights = style.axes(ax), branch.states[:, state_index(branch._labels, state)]
    looks = {"stable": style.BLUE, "unstable": style.GREY}
    by_stability(ax, branch.values, heights, branch.stable, looks)
    return finish_diagram(ax, branch._labels, branch.parameter, state)


@draw.register(SpecialPoint)
@draw.register(Threshold)
def _point(
    point: SpecialPoint | Threshold, ax: Axes | None = None, *, state: str | None = None
) -> Axes:
    ax, (marker, colour) = style.axes(ax), MARKS[point.kind]
    height = np.asarray(point.state)[..., state_index(point._labels, state)]
    ax.plot(
        point.value, height, marker, color=colour, ms=6, zorder=5, label=once(ax, NAMES[point.kind])
    )
    return finish_diagram(ax, point._labels, point.parameter, state)


@draw.register(Equilibria)
@draw.register(Equilibrium)
def _eigenvalues(found: Equilibria | Equilibrium, ax: Axes | None = None) -> Axes:
    """The eigenvalues, with the boundary of stability."""
    ax, labels = style.axes(ax), found._labels
    items = [found] if isinstance(found, Equilibrium) else list(found)
    for i, item in enumerate(items):
        values, marker = item.eigenvalues, style.MARKERS[i % len(style.MARKERS)]
        name = f"{labels.presence(item.state)}: {item.stability}"
        ax.plot(values.real, values.imag, marker, color=style.colour(i), label=style.plain(name))
    if items and not labels.mixed_orders:
        reach = 1.1 * np.nanmax([np.abs(item.eigenvalues.imag).max() for item in items]) or 1.0
        lean = reach * np.tan((1 - float(items[0]._linear.orders[0])) * np.pi / 2)
        ax.plot([lean, 0, lean], [-reach, 0, reach], color=style.GREY, lw=1, label="boundary")
    names = (f"{part} part of eigenvalue" for part in ("real", "imaginary"))
    return style.finish(ax, *(style.rate_label(name, labels.time_unit) for name in names))


def state_index(labels: Labels, state: str | None) -> int:
    return 0 if state is None else labels.index(state)


def by_stability(
    ax: Axes, values: np.ndarray, heights: np.ndarray, stable: np.ndarray, looks: dict[str, str]
) -> None:
    """Solid where stable and dashed where not. A step with one stable end is drawn as stable."""
    steps = stable[:-1] | stable[1:]
    edges = [0, *(np.flatnonzero(np.diff(steps)) + 1), len(steps)]
    for first, last in zip(edges, edges[1:], strict=False):
        solid = bool(steps[first])
        name, colour = list(looks.items())[not solid]
        line = {"ls": "-", "lw": 2.0, "zorder": 3} if solid else {"ls": "--", "lw": 1.2}
        part = slice(first, last + 1)
        ax.plot(values[part], heights[part], color=colour, label=once(ax, name), **line)  # type: ignore[arg-type]


def finish_diagram(ax: Axes, labels: Labels, parameter: str, state: str | None) -> Axes:
    """Finish a picture of one state against a parameter."""
    names = parameter_label(labels, parameter), state_label(labels, state_index(labels, state))
    return finish_above(ax, *names)


def finish_above(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Finish with the legend above the axes, for a picture that may leave it no empty corner."""
    style.finish(ax, xlabel, ylabel, legend=False)
    if names := ax.get_legend_handles_labels()[1]:
        columns = int(np.clip(64 // (max(map(len, names)) + 6), 1, 3))
        ax.legend(
            frameon=False,
            fontsize="small",
            ncols=columns,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.2,
        )
    return ax
