"""Hopf, fold and branch points, refined on their defining equations."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import System
from aquajax.analysis.continuation._arclength import equilibrated
from aquajax.analysis.continuation._branch import Sighted
from aquajax.analysis.continuation._defining import hopf_guess, linearised_equations
from aquajax.analysis.equilibria._conserved import held_afresh
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.analysis.hopf._criticality import criticality, first_lyapunov
from aquajax.analysis.hopf._threshold import Threshold
from aquajax.core._batch import batch_size, member
from aquajax.core._model import Model, nonnegative_mask, with_values
from aquajax.numerics._host import Matrices, Vectors, in_float64, to_numpy
from aquajax.numerics._newton import Iterate, newton
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Count

if TYPE_CHECKING:
    import pandas as pd

NAMES = {"hopf": "Hopf point", "fold": "fold", "branch": "branch point"}
Equations = Callable[[Vectors, Vectors], tuple[Vectors, Matrices]]


@dataclasses.dataclass(frozen=True)
class Defined:
    """A root of the defining equations of one `kind`, with the sizes of its unknowns."""

    kind: str
    system: System
    unknowns: Vectors
    normal: Matrices
    weights: Vectors

    @property
    def state(self) -> np.ndarray:
        return self.unknowns[: len(self.system.model.states)]

    @property
    def frequency(self) -> float:
        return float(np.exp(self.unknowns[3 * len(self.state)])) if self.kind == "hopf" else np.nan

    @property
    def parted(self) -> bool:
        """Whether two branches have parted, which leaves a root that is no branch point."""
        defect = 2 * len(self.state)
        return self.kind == "branch" and abs(self.unknowns[defect]) > 1e-7 * self.weights[defect]

    def equations(self) -> Equations:
        """The residual and its Jacobian, as a function of the unknowns and the normal."""
        return linearised_equations(self.kind, self.system)

    def refined(self, reach: float) -> Defined | None:
        """The root by Newton's method, unless it fails or lies farther than `reach`.

        The steps are least squares, since the equations are singular where species invade together.
        """
        evaluate, size, weights = self.equations(), len(self.state), self.weights

        def rule(now: Iterate, residual: np.ndarray, jacobian: np.ndarray, _: Count) -> Iterate:
            if not np.isfinite(jacobian.sum() + residual.sum()):
                return now._replace(failed=np.True_)
            matrix, rows = equilibrated(jacobian * weights)
            step = np.linalg.lstsq(matrix, residual / rows[:, 0], rcond=1e-14)[0]
            still, solved = np.abs(step).max() < 1e-10, np.abs(residual / rows[:, 0]).max() < 1e-9
            return Iterate(now.point - step * weights, still & solved, still & ~solved)

        root = newton(lambda z: evaluate(z, self.normal), self.unknowns, rule, iterations=20)
        unknowns, moved = np.array(root.point), np.abs(root.point - self.unknowns) / weights
        unknowns[:size][np.abs(unknowns[:size]) < 1e-11 * weights[:size]] = 0.0
        near = max(moved[:size].max(), moved[-1]) <= reach
        return dataclasses.replace(self, unknowns=unknowns) if root.converged and near else None

    def in_model(self, model: Model) -> Defined:
        """The same unknowns, for a `model` with other values, which may be traced."""
        system = dataclasses.replace(self.system, model=model)
        return dataclasses.replace(self, system=held_afresh(system, self.unknowns[None, -1:]))

    def tracked(self, model: Model) -> Defined | None:
        """The same point of a `model` with other values, if it is near and still feasible."""
        moved = self.in_model(model).refined(reach=1.0)
        if moved is None or (nonnegative_mask(model) & (moved.state < 0)).any():
            return None
        weights, n = moved.weights.copy(), len(moved.state)
        weights[:n] = np.maximum(weights[:n], np.abs(moved.state))
        weights[-1] = max(weights[-1], abs(moved.unknowns[-1]) / 4)
        return dataclasses.replace(moved, normal=moved.fitting_normal(), weights=weights)

    def fitting_normal(self) -> np.ndarray:
        """A `normal` along the point's own vector, which turns as the parameters change."""
        n, parts = len(self.state), 2 if self.kind == "hopf" else 1
        sizes = self.weights[n : 2 * n]
        vector = self.unknowns[n : n + parts * n].reshape(parts, n) / sizes
        return vector / sizes / np.sum(vector**2) * np.array([[1.0], [-1.0]])[:parts]


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SpecialPoint(Result):
    """A place on a branch where its stability or its shape changes.

    `kind` is `"hopf"`, `"fold"` or `"branch"`. `frequency` and `lyapunov` are NaN but at a Hopf
    point. `changes_stability` says that a stable equilibrium ends here. `refined` is false at a
    degenerate point, which is known only to about five digits.
    """

    kind: str
    parameter: str
    value: float
    state: np.ndarray
    frequency: float
    changes_stability: bool
    refined: bool
    _labels: Labels
    _defined: Defined
    _rising: bool

    @functools.cached_property
    @in_float64
    def lyapunov(self) -> float:
        """The first Lyapunov coefficient, in MatCont's convention."""
        if self.kind != "hopf" or not self.refined:
            return np.nan
        found = self._defined
        return float(first_lyapunov(found.system, found.unknowns, found.weights))

    def summary(self) -> str:
        name, place = NAMES[self.kind], self._labels.setting(self.parameter, self.value, 10)
        where = f"{name[0].upper()}{name[1:]} at {place}, where {self._labels.listing(self.state)}."
        return f"{where} {criticality(self.lyapunov)}".strip()

    def to_dataframe(self) -> pd.DataFrame:
        return points_table([self], self.parameter, self._labels)


def defined(point: Threshold | SpecialPoint, task: str) -> Defined:
    """The root behind a point that a user hands back, after checking that there is one."""
    if isinstance(point, SpecialPoint):
        if not point.refined:
            raise InputError(f"{task} cannot start from a degenerate point. Choose another.")
        return point._defined.in_model(point._defined.system.model)
    if not isinstance(point, Threshold) or is_traced(point) or np.ndim(point.value):
        raise InputError(
            f"{task} takes one point, from hopf or from the points of continuation, outside jit, "
            "vmap and grad. Within those, differentiate hopf(...).value itself."
        )
    if not point.ok:
        raise InputError(f"{task} has no point to start from. {point.message}")
    parts = to_numpy((point._system.unpack(), point._unknowns, point._normal, point._weights))
    return Defined("hopf", *parts).in_model(parts[0].model)


def points_table(points: list[SpecialPoint], parameter: str, labels: Labels) -> pd.DataFrame:
    columns = {"kind": [p.kind for p in points], parameter: [p.value for p in points]}
    table = labels.table([p.state for p in points], columns)
    after = {"stability changes": [p.changes_stability for p in points]}
    if any(p.kind == "hopf" for p in points):
        after["frequency"] = [p.frequency for p in points]  # type: ignore[misc]
        after["Lyapunov coefficient"] = [p.lyapunov for p in points]  # type: ignore[misc]
    return labels.extended(table, after)


@in_float64
def over_draws(point: SpecialPoint, models: Model) -> np.ndarray:
    """The point's value for each member of a batch of models, or NaN where it is lost on the way
    from its own model's parameters to the member's."""
    first = defined(point, "A threshold's range")
    home, values = first.system.model, np.full(batch_size(models) or 1, np.nan)
    for i in range(len(values)):
        goal, found, share, step = member(models, i).parameters, first, 0.0, 1.0
        while share < 1 and step > 1e-3:
            tried = min(1.0, share + step)
            between = {n: old + tried * (goal[n] - old) for n, old in home.parameters.items()}
            moved = found.tracked(with_values(home, between))
            found, share, step = (moved, tried, 2 * step) if moved else (found, share, step / 3)
        values[i] = found.unknowns[-1] if share == 1 and not found.parted else np.nan
    return values


def defined_at(system: System, sighted: Sighted) -> Defined:
    """A start for Newton's method, from the linear terms beside a special point."""
    node, kind, linear = sighted.node, sighted.kind, lineariser(system)(sighted.node.point)
    point, scale, sizes = node.point, node.scale, node.scale[:-1]
    if kind == "hopf":
        return Defined(kind, system, *hopf_guess(linear, point, scale, sighted.modulus))
    if kind == "fold":
        vector = node.heading[:-1] / np.linalg.norm(node.heading[:-1])
        unknowns = np.concatenate([point[:-1], vector * sizes, point[-1:]])
        return Defined(kind, system, unknowns, vector[None] / sizes, np.append(sizes, scale))
    balanced = linear.slopes * scale / sizes[:, None]
    left, rate = np.linalg.svd(balanced)[0][:, -1], np.abs(balanced).max()
    unknowns = np.concatenate([point[:-1], left / sizes, [0.0], point[-1:]])
    weights = np.concatenate([sizes, 1 / sizes, [rate], scale[-1:]])
    return Defined(kind, system, unknowns, left[None] * sizes, weights)
