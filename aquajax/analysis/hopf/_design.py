"""Inverse design: the smallest change of some parameters that moves a threshold to a target."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._errors import InputError, SolveError
from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis.continuation._special import NAMES, SpecialPoint, defined
from aquajax.analysis.hopf._threshold import Threshold
from aquajax.analysis.sensitivity._local import derivatives
from aquajax.core._checks import count, finite, plain, positive
from aquajax.core._model import Model, parameter, with_values
from aquajax.numerics._host import in_float64

if TYPE_CHECKING:
    import optax
    import pandas as pd


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """New `values` of some parameters, and the `model` that has them and a threshold at `value`.

    `distance` is the root of the summed squares of the changes, each in units of its scale.
    """

    kind: str
    parameter: str
    target: float
    value: float
    before: dict[str, float]
    values: dict[str, float]
    distance: float
    model: Model
    converged: bool
    _labels: Labels
    warnings: tuple[str, ...]

    def summary(self) -> str:
        changes = ", ".join(self._labels.setting(*pair, 6) for pair in self.values.items())
        where = f"the {NAMES[self.kind]} to {self._labels.setting(self.parameter, self.value)}"
        if self.converged:
            return f"The smallest change found that moves {where} is {changes}."
        return (
            f"The design for the target {self.target:g} did not converge; its last try, {changes}, "
            f"moves {where}. Adjust more parameters, choose a nearer target, or raise max_steps."
        )

    def to_dataframe(self) -> pd.DataFrame:
        import pandas as pd

        rows = [
            (name, old, new, self._labels.unit(name), 100 * (new - old) / (abs(old) or np.nan))
            for (name, old), new in zip(self.before.items(), self.values.values(), strict=True)
        ]
        return pd.DataFrame(rows, columns=["parameter", "before", "after", "unit", "change (%)"])


@in_float64
def move_threshold(
    point: Threshold | SpecialPoint,
    target: float,
    adjust: str | Sequence[str] | Mapping[str, float],
    *,
    optimiser: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    throw: bool = True,
) -> Design:
    """The smallest change of the parameters in `adjust` that moves `point` to `target`.

    Changes count relative to the present values, or to the scales in a mapping by name, and stay
    within the parameters' bounds. The Optax `optimiser` descends the gradient of the change,
    projected on the designs that meet the target to first order. The minimum is local, and the
    point is tracked as it moves: run `hopf` on `.model` to see that no other has come first.
    """
    import optax

    found = defined(point, "move_threshold")
    model, max_steps = found.system.model, count(max_steps, "max_steps", most=100_000)
    target = plain(target, "The target")
    target = finite(target, "The target", *parameter(model, point.parameter).bounds)
    if np.ndim(target):
        raise InputError("The target must be one number.")
    names, before, scales, box = _adjustable(model, adjust, point.parameter)
    optimiser = optimiser or optax.chain(optax.clip_by_global_norm(0.2), optax.sgd(0.8))
    change, caution, converged = np.zeros(len(names)), 1.0, False
    memory, previous = optimiser.init(change), change
    for _ in range(max_steps):
        slopes = derivatives(found)
        slope = np.array([float(np.reshape(slopes[name], ())) for name in names]) * scales
        miss = target - found.unknowns[-1]
        gradient = change - _nearest(slope, miss + slope @ change, box)
        if not np.isfinite(gradient).all() or np.abs(gradient).max() < 1e-11:
            converged = abs(miss) < 1e-8 * found.weights[-1]
            break
        caution *= 0.6 if gradient @ previous < -0.5 * previous @ previous else 1.0
        update, memory = optimiser.update(gradient, memory, change)
        previous = gradient
        for share in caution * 0.5 ** np.arange(20):
            trial = np.clip(change + share * np.asarray(update), *box)
            values = dict(zip(names, before + trial * scales, strict=True))
            if moved := found.tracked(with_values(model, values)):
                found, change = moved, trial
                break
        else:
            break
    bound = [
        n for n, c, ends in zip(names, change, box.T, strict=True) if abs(c - ends).min() < 1e-9
    ]
    design = Design(
        kind=found.kind,
        parameter=point.parameter,
        target=float(target),
        value=float(found.unknowns[-1]),
        before=dict(zip(names, before.tolist(), strict=True)),
        values=dict(zip(names, (before + change * scales).tolist(), strict=True)),
        distance=float(np.linalg.norm(change)),
        model=found.system.model,
        converged=bool(converged),
        _labels=point._labels,
        warnings=tuple(f"{name} is at one of its bounds." for name in bound),
    )
    if throw and not converged:
        raise SolveError(" ".join([design.summary(), *design.warnings]))
    return design


def _adjustable(
    model: Model, adjust: str | Sequence[str] | Mapping[str, float], varied: str
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The names, present values and scales, and the bounds on the changes in those scales."""
    names = [adjust] if isinstance(adjust, str) else list(dict.fromkeys(adjust))
    entries = [parameter(model, name) for name in names]
    if not names or varied in names or any(np.ndim(entry.value) for entry in entries):
        raise InputError(f"adjust must name parameters other than {varied!r}, each of one number.")
    before = np.array([entry.value for entry in entries], float)
    if isinstance(adjust, Mapping):
        scales = positive(list(adjust.values()), "A scale in adjust")
    elif (scales := np.abs(before)).min() == 0:
        raise InputError(
            f"{names[scales.argmin()]!r} is zero, so it has no relative change. Give adjust as a "
            "mapping from each name to the change that counts as one unit."
        )
    return (
        names,
        before,
        scales,
        (np.array([entry.bounds for entry in entries]).T - before) / scales,
    )


def _nearest(slope: np.ndarray, level: float, box: np.ndarray) -> np.ndarray:
    """The shortest change in the box with `slope @ change = level`, or the closest to that."""
    change, free = np.zeros(len(slope)), slope != 0
    while free.any():
        rest = level - slope[~free] @ change[~free]
        wanted = slope * rest / (slope[free] @ slope[free])
        change[free] = np.clip(wanted, *box)[free]
        if (change == wanted)[free].all():
            break
        free &= change == wanted
    return change
