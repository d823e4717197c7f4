"""Pictures of the best day to harvest a crop."""

import numpy as np
from matplotlib.axes import Axes

from aquajax.harvest.crop._result import HarvestDay
from aquajax.harvest.crop._rotation import Rotation
from aquajax.plots import _style as style
from aquajax.plots._draw import draw


@draw.register
def _harvest_day(best: HarvestDay, ax: Axes | None = None, *, repeated: bool = False) -> Axes:
    """What a harvest is worth on each day: for one crop, or for `repeated` crops."""
    ax, crop = style.axes(ax), best.repeated if repeated else best.single
    latest = crop.day if crop.day_interval is None else max(crop.day, crop.day_interval[1])
    ages = best.days - best.days[0]
    shown = (ages > 0) & (ages <= max(1.4 * (latest - best.days[0]), ages[-1] / 10))
    if repeated and crop.day > best.days[1]:  # the opening spike, which the decision passes over
        shown[1:-1] &= ~np.logical_and.accumulate(np.diff(crop.values[1:]) < 0)
    days = best.days[shown]
    if crop.band is not None:
        band = f"{100 * best.level:g} % interval"
        ax.fill_between(days, *crop.band[:, shown], color=style.SKY, alpha=0.35, lw=0, label=band)
    ax.plot(days, crop.values[shown], color=style.BLUE)
    ax.plot(crop.day, crop.value, "o", color=style.RED, label=f"best: day {crop.day:.0f}")
    if crop.day_interval is not None:
        ax.hlines(crop.value, *crop.day_interval, color=style.RED, linewidth=1)
    if best.last_day is not None:
        ax.axvline(best.last_day, color=style.GREY, linestyle="--", lw=1, label="last weighing")
    if repeated:
        _hide_plunge(
            ax,
            np.asarray(crop.values)[shown],
            crop.value if crop.band is None else crop.band[1, shown][len(days) // 10 :].max(),
        )
    worth = "repeated crops:\nincome per day" if repeated else "one crop:\npresent value"
    return style.finish(ax, "day of harvest", worth)


@draw.register
def _rotation(best: Rotation, ax: Axes | None = None) -> Axes:
    """The income from repeated crops against their age at harvest."""
    ax = style.axes(ax)
    ax.plot(best.ages[1:], best.incomes[1:], color=style.BLUE)
    ax.plot(best.age, best.income, "o", color=style.RED, label="best for repeated crops")
    ax.axvline(best.single_age, color=style.GREY, linestyle="--", lw=1, label="best for one crop")
    _hide_plunge(ax, best.incomes[1:], best.income)
    return style.finish(ax, "age at harvest", "income (per unit of time)")


def _hide_plunge(ax: Axes, incomes: np.ndarray, top: float) -> None:
    """Cut off the huge losses of very short crops, which would flatten the rest."""
    bottom = min(float(np.quantile(incomes, 0.2)), 0.0)
    if top > bottom:
        ax.set_ylim(bottom - 0.1 * (top - bottom), top + 0.1 * (top - bottom))
