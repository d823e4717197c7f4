"""A forecast among its data, and a backtest."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from aquajax._result import labelled
from aquajax.calibration.farm._crops import usable
from aquajax.calibration.farm._fitted import FarmFit
from aquajax.calibration.forecast._result import NEW_POND, Band, Forecast
from aquajax.calibration.forecast._scores import Backtest
from aquajax.plots._calibration import scatter_ponds
from aquajax.plots._draw import draw
from aquajax.plots._style import (
    BLACK,
    BLUE,
    GREY,
    MOST_SERIES,
    RED,
    SKY,
    axes,
    chosen,
    colour,
    finish,
    plain,
)

_MOST_BANDS = 60


@draw.register
def _(
    result: Forecast, ax: Axes | None = None, *, pond: object = None, value: str | None = None
) -> Axes:
    """The data, the fitted curve and the band of one pond, or of all that were forecast."""
    records, bands = result.records, {band.pond: band for band in result.bands}
    name = chosen("column", value, records.values)
    shown = list(bands.values()) if pond is None else [bands[chosen("pond", str(pond), bands)]]
    ax, q = axes(ax), list(records.values).index(name)
    paint = _one if len(shown) == 1 else _few if len(records.ponds) <= MOST_SERIES else _many
    paint(ax, result, shown, q)
    if result.market is not None and q == 0:
        ax.axhline(result.market, color=GREY, linestyle=":", label="market size")
    labels = plain(records.label(records.time_name)), plain(records.label(name))
    return finish(ax, *labels, place="upper left" if len(shown) > MOST_SERIES else "best")


def _one(ax: Axes, result: Forecast, shown: list[Band], q: int) -> None:
    (band,), records = shown, result.records
    values = list(records.values.values())[q]
    if band.pond == NEW_POND:
        scatter_ponds(ax, records.ponds, records.pond, records.time, values)
    else:
        own = records.pond == records.ponds.index(band.pond)
        scatter_ponds(ax, (), records.pond[own], records.time[own], values[own])
        # With a height of its own, a title is not placed afresh at every pass of the layout.
        ax.set_title(plain(f"pond {band.pond}") * (len(records.ponds) > 1), size="medium", y=1)
        if doubts := [(d.time, d.value) for d in result.doubts if d.pond == band.pond]:
            ax.plot(*np.transpose(doubts), "x", color=RED, markersize=9, label="in doubt")
    _curves(ax, result, band, q, BLUE, named=True)
    _bands(ax, result, shown, q)


def _few(ax: Axes, result: Forecast, shown: list[Band], q: int) -> None:
    records = result.records
    scatter_ponds(ax, records.ponds, records.pond, records.time, list(records.values.values())[q])
    for i, band in enumerate(shown):
        _curves(ax, result, band, q, colour(records.ponds.index(band.pond)), named=i == 0)
    _bands(ax, result, shown, q)


def _many(ax: Axes, result: Forecast, shown: list[Band], q: int) -> None:
    """A line for each pond over the farm's weighings. Bands would hide one another."""
    records = result.records
    values = list(records.values.values())[q]
    ax.plot(records.time, values, ".", color=GREY, ms=3, alpha=0.4, zorder=1, label="observed")
    lines = [np.column_stack([band.time, band.median[:, q]]) for band in shown]
    faint = float(np.clip(40 / len(shown), 0.15, 0.8))
    ax.add_collection(LineCollection(lines, colors=BLUE, alpha=faint, lw=0.8, label="forecasts"))
    # A slip of a digit must not flatten the rest.
    top = max(line[:, 1].max() for line in lines)
    ax.autoscale_view()
    ax.set_ylim(top=min(ax.get_ylim()[1], 1.5 * max(top, result.market or 0)) if top > 0 else None)


def _curves(ax: Axes, result: Forecast, band: Band, q: int, tint: str, *, named: bool) -> None:
    ax.plot(band.time, band.median[:, q], color=tint, linestyle="--", label="forecast" * named)
    if band.pond != NEW_POND:
        records = result.records
        first = records.time[records.pond == records.ponds.index(band.pond)].min()
        past = np.linspace(first, band.time[0], 160)
        curve = result.fit.predict(past, pond=band.pond)[:, q]
        ax.plot(past, curve, color=tint, linewidth=1, label="fit" * named)


def _bands(ax: Axes, result: Forecast, bands: list[Band], q: int) -> None:
    """Several bands are drawn faintly, so that they are darkest where they agree."""
    label = f"{100 * result.level:g} % band" + "s" * (len(bands) > 1)
    faint = 0.25 / len(bands) ** 0.6
    for i, band in enumerate(bands):
        ends = band.lower[:, q], band.upper[:, q]
        ax.fill_between(band.time, *ends, color=SKY, alpha=faint, lw=0, label=label * (i == 0))


@draw.register
def _(fit: FarmFit, ax: Axes | None = None) -> Axes:
    """The weighings, and through them each pond's size as the filter corrected it."""
    ax, records = axes(ax), fit.records
    scatter_ponds(ax, records.ponds, records.pond, records.time, records.value)
    for i, pond in enumerate(records.ponds):
        if (times := np.unique(records.time[(records.pond == i) & usable(records)])).size:
            tint = colour(i) if len(records.ponds) <= MOST_SERIES else GREY
            ax.plot(times, fit.predict(times, pond)[:, 0], color=tint, linewidth=0.8)
    return finish(ax, plain(records.label(records.time_name)), plain(records.label(records.name)))


@draw.register
def _(result: Backtest, ax: Axes | None = None, *, value: str | None = None) -> Axes:
    """Each forecast, with its band unless they are many, against what was then observed."""
    table = result.to_dataframe()
    name = chosen("column", value, list(table["quantity"].unique()))
    ax, unit = axes(ax), table.attrs["units"].get("observed", "")
    table = table[table["quantity"] == name]
    level, few = f"the {100 * result.level:g} % band", len(table) <= _MOST_BANDS
    for inside, tint, marker, label in ((True, BLUE, "o", "inside"), (False, RED, "X", "outside")):
        rows = table[table["inside"] == inside]
        if few:
            ax.vlines(rows["observed"], rows["lower"], rows["upper"], color=tint, alpha=0.5)
        points, size = (rows["observed"], rows["forecast"]), 6 if few else 2
        ax.plot(*points, marker, color=tint, markersize=size, label=f"{label} {level}")
    ends = [table["observed"].min(), table["observed"].max()]
    ax.plot(ends, ends, color=BLACK, linewidth=0.8, label="perfect forecast")
    if not few and 0 < 30 * ends[0] < ends[1]:
        ax.set(xscale="log", yscale="log")
    else:
        ax.set_ylim(top=1.3 * table[["upper" if few else "forecast", "observed"]].max().max())
    labels = (plain(labelled(f"{side} {name}", unit)) for side in ("observed", "forecast"))
    return finish(ax, *labels, place="upper left")
