"""Pictures of a fishery's steady harvests and plans."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aquajax.harvest._fishery import catch_unit
from aquajax.harvest.robust._plan import RobustPlan
from aquajax.harvest.schedule._plan import Plan
from aquajax.harvest.steady._result import TITLES, SteadyHarvest, YieldCurve
from aquajax.harvest.steady._solve import curve_through
from aquajax.plots import _style as style
from aquajax.plots._draw import draw


@draw.register
def _plan(plan: Plan, ax: Axes | None = None, *, show: str | None = None, **line: Any) -> Axes:
    """One control or state, named by `show`; by default the first control."""
    ax, name = style.axes(ax), show or plan.names[0]
    ts, values, line = np.asarray(plan.ts), np.asarray(plan[name]), {"color": style.BLUE} | line
    if name not in plan.names:
        ax.plot(ts, values, **line)
        unit = plan._state_units[plan.states.index(name)]
    else:
        j = plan.names.index(name)
        if j < len(plan._varied):
            ax.stairs(values, ts, baseline=None, linewidth=1.6, **line)
        else:
            ax.plot(ts[:-1][values > 0], values[values > 0], "o", **line)
            ax.vlines(ts[:-1], 0, values, color=line["color"])
            ax.update_datalim([(ts[0], 0), (ts[-1], 0)])
        unit = plan._control_units[j]
    return style.finish(ax, style.time_label(plan.time_unit), style.label(name, unit))


@draw.register
def _yield_curve(curve: YieldCurve, ax: Axes | None = None, *, show: str = "catch") -> Axes:
    """The catch, or with `show="rent"` the rent, dotted where the equilibrium is unstable."""
    shown = {"catch": curve.catch} | ({} if curve.rent is None else {"rent": curve.rent})
    values, ax = shown[style.chosen("quantity", show, shown)], style.axes(ax)
    # No line joins the two sides of a collapse, since no equilibrium lies between them.
    fell = (curve.catch[1:] == 0) & (curve.catch[:-1] > 0.5 * np.nanmax(curve.catch, initial=0))
    lasting = curve.stable & ~np.append(False, fell)
    ax.plot(curve.effort, np.where(lasting, values, np.nan), color=style.BLUE, label="stable")
    if np.any(~curve.stable & (curve.catch > 0)):
        unstable = np.where(curve.stable, np.nan, values)
        ax.plot(curve.effort, unstable, ":", color=style.RED, label="unstable: not sustainable")
    unit = (
        catch_unit(curve._model) if show == "catch" else f"per {curve._labels.time_unit or 'time'}"
    )
    return style.finish(
        ax, style.label(curve.name, curve._labels.unit(curve.name)), style.label(show, unit)
    )


@draw.register
def _steady(best: SteadyHarvest, ax: Axes | None = None, *, curve: bool = True) -> Axes:
    """The point, on the yield curve of its first effort unless `curve` is false."""
    ax = draw(curve_through(best), ax) if curve else style.axes(ax)
    index = list(TITLES).index(best._goal)
    marker, colour = style.MARKERS[index], style.colour(index + 1)
    ax.plot(best._settings[0], best.catch, marker, color=colour, label=TITLES[best._goal])
    return style.finish(ax, ax.get_xlabel(), ax.get_ylabel())


@draw.register
def _robust(plan: RobustPlan, ax: Axes | None = None, *, show: str | None = None) -> Axes:
    """An effort or a watched stock through time, with its spread over the paths, or with
    `show="rule"` a feedback rule; by default the first effort."""
    ax, name, labels = style.axes(ax), show or plan.names[0], plan._labels
    units = dict(labels.parameter_units) | dict(zip(labels.states, labels.units, strict=True))
    titles = {n: style.label(n, units[n]) for n in plan.names + plan.watched}
    if name == "rule":
        stocks = np.linspace(0, 1.2 * plan.stocks[..., 0].max(), 400)
        efforts = plan.effort_at(stocks[:, None])[:, 0]
        ax.plot(stocks, efforts, color=style.BLUE, label="feedback rule")
        ax.axhline(np.ravel(plan.constant)[0], color=style.ORANGE, ls="--", label="best constant")
        return style.finish(ax, titles[plan.watched[0]], titles[plan.names[0]])
    style.chosen("effort or stock", name, [*titles, "rule"])
    if name in plan.names:
        rows = plan.efforts[..., plan.names.index(name)]
        (low, middle, high), step = np.column_stack([rows, rows[:, -1]]), "post"
    else:
        (low, middle, high), step = plan.stocks[..., plan.watched.index(name)], None
    spread = bool(np.any(low < high))
    if spread:
        band = {"color": style.SKY, "alpha": 0.35, "lw": 0, "label": "90 % of paths"}
        ax.fill_between(plan.ts, low, high, step=step, **band)  # type: ignore[arg-type]
    drawstyle = "steps-post" if step else "default"
    ax.plot(plan.ts, middle, color=style.BLUE, drawstyle=drawstyle, label="median" * spread)
    return style.finish(ax, style.time_label(labels.time_unit), titles[name])
