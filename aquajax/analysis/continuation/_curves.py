"""Hopf, fold and branch points followed in two parameters."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._errors import InputError, SolveError
from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import System, checked_interval
from aquajax.analysis.continuation import _arclength as arc
from aquajax.analysis.continuation._arclength import Node, parameter_scale
from aquajax.analysis.continuation._special import NAMES, Defined, SpecialPoint, defined
from aquajax.analysis.equilibria._conserved import held_afresh
from aquajax.analysis.hopf._threshold import Threshold
from aquajax.core._checks import plain
from aquajax.core._model import parameter as declared
from aquajax.numerics._host import in_float64
from aquajax.numerics._types import Numbers

if TYPE_CHECKING:
    import pandas as pd

_STEP, _MAX_POINTS = 0.1, 3000
_END_OF_RANGE = "it reached the end of the range of {}"


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ThresholdCurve(Result):
    """A curve of special points of one `kind`. `values` has a column for each of `parameters`.

    `curve[name]` is a parameter or a state along it, and `ends` says why it stops at each end.
    """

    kind: str
    parameters: tuple[str, str]
    values: np.ndarray
    states: np.ndarray
    frequency: np.ndarray
    ends: tuple[str, str]
    _labels: Labels

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.parameters:
            return self.values[:, self.parameters.index(name)]
        return self.states[:, self._labels.index(name)]

    def summary(self) -> str:
        first, last = (
            ", ".join(
                self._labels.setting(*pair, 6) for pair in zip(self.parameters, row, strict=True)
            )
            for row in self.values[[0, -1]]
        )
        return (
            f"The curve of {NAMES[self.kind]}s ends at {first}, where {self.ends[0]}, and at "
            f"{last}, where {self.ends[1]}."
        )

    def to_dataframe(self) -> pd.DataFrame:
        columns = dict(zip(self.parameters, self.values.T, strict=True))
        more = {"frequency": self.frequency} if self.kind == "hopf" else {}
        return self._labels.table(self.states, columns | more)


@in_float64
def threshold_curve(
    point: Threshold | SpecialPoint,
    parameter: str,
    interval: Numbers,
    *,
    within: Numbers | None = None,
) -> ThresholdCurve:
    """Follow a Hopf, fold or branch point as a second `parameter` crosses `interval`.

    `point` comes from `hopf` or `continuation`, and the curve is followed from it both ways, round
    turning points and cusps. `within` limits the first parameter; by default only its bounds do.
    """
    found = defined(point, "threshold_curve")
    model, names = found.system.model, (point.parameter, parameter)
    if parameter == point.parameter:
        raise InputError(f"The point is a threshold of {parameter!r}. Name another parameter.")
    plain((interval, within), "An interval")
    interval = checked_interval(model, parameter, interval)
    present = float(np.reshape(model.parameters[parameter], ()))
    first = (
        declared(model, names[0]).bounds
        if within is None
        else checked_interval(model, names[0], within)
    )
    if not first[0] <= found.unknowns[-1] <= first[1]:
        raise InputError(f"within must hold the point's own value, {found.unknowns[-1]:g}.")
    # The curve starts at the present value, so it must be followed from there to the interval.
    box = np.array([first, (min(interval[0], present), max(interval[1], present))])
    system = dataclasses.replace(System.of(model, *names), held=found.system.held)
    system = held_afresh(system, np.array([[found.unknowns[-1], value] for value in box[1]]))
    before, after = (len(s.held.totals) if s.held else 0 for s in (found.system, system))
    if after < before:
        raise InputError(
            f"{parameter!r} changes the sum that is conserved, so that cannot be held along the "
            "curve. Write one state as the total less the others."
        )
    extended = dataclasses.replace(
        found, system=system, unknowns=np.append(found.unknowns, present)
    )
    rows, ends = _both_ways(extended, box, interval, point._labels, names)
    kept = np.flatnonzero((interval[0] <= rows[:, -1]) & (rows[:, -1] <= interval[1]))
    if not kept.size:
        raise SolveError(
            f"The curve never reaches {parameter} = {interval[0]:g} to {interval[1]:g}: one way "
            f"{ends[0]}, and the other way {ends[1]}. Choose an interval nearer {present:g}."
        )
    edge = _END_OF_RANGE.format(parameter)
    ends = (edge if kept[0] else ends[0], edge if kept[-1] < len(rows) - 1 else ends[1])
    rows, n = rows[kept[0] : kept[-1] + 1], len(model.states)
    frequency = np.exp(rows[:, 3 * n]) if found.kind == "hopf" else np.full(len(rows), np.nan)
    return ThresholdCurve(
        found.kind, names, rows[:, -2:], rows[:, :n], frequency, ends, point._labels
    )


class _PointCurve:
    """The defining equations with two free parameters."""

    tolerance = 1e-12

    def __init__(self, found: Defined, interval: np.ndarray) -> None:
        self.found, self.interval, self.size = found, interval, len(found.state)
        self.normal, self._equations = found.normal, found.equations()

    def evaluate(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._equations(point, self.normal)

    def scale(self, point: np.ndarray) -> np.ndarray:
        scale = np.append(3 * self.found.weights, parameter_scale(point[-1], self.interval))
        scale[: self.size] = 0.1 * self.found.weights[: self.size]
        scale[-2] = self.found.weights[-1]
        scale[:-1] = np.maximum(scale[:-1], np.abs(point[:-1]))
        if self.found.kind == "hopf":
            scale[3 * self.size] = 2.0
        return scale

    def turn_with(self, point: np.ndarray) -> None:
        self.normal = dataclasses.replace(self.found, unknowns=point).fitting_normal()


def _both_ways(
    found: Defined, box: np.ndarray, interval: np.ndarray, labels: Labels, names: tuple[str, str]
) -> tuple[np.ndarray, tuple[str, str]]:
    curve = _PointCurve(found, interval)
    scale = curve.scale(found.unknowns)
    slopes = arc.equilibrated(curve.evaluate(found.unknowns)[1] * scale)[0]
    heading = np.linalg.svd(slopes)[2][-1]
    start = arc.correct(curve, found.unknowns, heading * (np.sign(heading[-1]) or 1), scale)
    if start is None:
        raise SolveError(f"The {NAMES[found.kind]} is degenerate, so no one curve runs through it.")
    forth, last = _one_way(curve, start, box, labels, names)
    back, first = (
        ([], last) if last == arc.CLOSED else _one_way(curve, start.reversed(), box, labels, names)
    )
    return np.array([*back[::-1], start.point, *forth]), (first, last)


def _one_way(
    curve: _PointCurve, start: Node, box: np.ndarray, labels: Labels, names: tuple[str, str]
) -> tuple[list[np.ndarray], str]:
    n, kind, last = curve.size, curve.found.kind, start
    compared, limits = np.r_[:n, -2:0], np.outer([-1, 1], np.full(len(start.point), np.inf))
    limits[0, :n], limits[:, -2:] = np.where(labels.nonnegative, 0.0, -np.inf), box.T
    rows: list[np.ndarray] = []
    curve.turn_with(start.point)
    for node in arc.steps(curve, start, _STEP):
        if left := arc.first_exit(last, node, limits, 1e-9):
            rows.append(arc.land(curve, last, node, *left).point)
            if left[0] < n:
                return rows, f"{labels.states[left[0]]} fell to zero"
            return rows, _END_OF_RANGE.format(names[left[0] - len(node.point)])
        if dataclasses.replace(curve.found, unknowns=node.point).parted:
            return rows, "the two branches parted"
        for edge in curve.interval:
            if (last.point[-1] - edge) * (node.point[-1] - edge) < 0:
                rows.append(arc.land(curve, last, node, -1, edge).point)
        rows.append(node.point)
        if len(rows) > 8 and arc.passes(
            last.only(compared), node.only(compared), start.point[compared]
        ):
            return [*rows[:-1], start.point], arc.CLOSED
        if kind == "hopf" and _frequency_has_gone(last, node, start, n):
            return rows, "the frequency fell to zero, as at a Bogdanov-Takens point"
        if (np.abs(node.point) > 1e6 * start.scale)[compared].any():
            return rows, arc.UNBOUNDED
        if len(rows) >= _MAX_POINTS:
            return rows, f"it was cut off after {_MAX_POINTS:,} points"
        curve.turn_with(node.point)
        last = node
    return rows, arc.STALLED


def _frequency_has_gone(last: Node, node: Node, start: Node, n: int) -> bool:
    still = np.abs((node.point - last.point) / node.scale)[-2:].max() < 1e-5
    return bool(still and node.point[3 * n] < start.point[3 * n] - 4)
