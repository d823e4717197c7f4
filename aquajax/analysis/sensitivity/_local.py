"""Which parameter moves a threshold most."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, final

import equinox as eqx
import numpy as np
from jaxtyping import Array

from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import System
from aquajax.analysis.continuation._arclength import equilibrated
from aquajax.analysis.continuation._defining import EQUATIONS
from aquajax.analysis.continuation._special import NAMES, Defined, SpecialPoint, defined
from aquajax.analysis.equilibria._conserved import held_afresh
from aquajax.analysis.hopf._threshold import Threshold
from aquajax.core._model import Model, parameter_table
from aquajax.numerics._host import in_float64
from aquajax.numerics._types import Values

if TYPE_CHECKING:
    import pandas as pd


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """How a threshold of `parameter` moves with each other parameter.

    `derivatives[name]` is its change per unit of that parameter, and `elasticities[name]` its
    change in per cent per one per cent of it.
    """

    kind: str
    parameter: str
    value: float
    parameters: dict[str, Values]
    derivatives: dict[str, Values]
    elasticities: dict[str, Values]
    _labels: Labels
    warnings: tuple[str, ...]

    def summary(self) -> str:
        point = f"{NAMES[self.kind]} at {self._labels.setting(self.parameter, self.value)}"
        table = self.to_dataframe()
        if not (table["elasticity"].abs() > 0).any():
            return f"No parameter has an elasticity on the {point}."
        return f"The {point} moves most with {strongest(self)}."

    def to_dataframe(self) -> pd.DataFrame:
        """One row per number, the largest elasticity first."""
        import pandas as pd

        rows = [
            (
                name + (str(list(i)) if i else ""),
                np.asarray(self.parameters[name])[i],
                self._labels.unit(name),
                np.asarray(slope)[i],
                np.asarray(self.elasticities[name])[i],
            )
            for name, slope in self.derivatives.items()
            for i in np.ndindex(np.shape(slope))
        ]
        table = pd.DataFrame(
            rows, columns=["parameter", "value", "unit", "derivative", "elasticity"]
        )
        return table.sort_values("elasticity", key=abs, ascending=False, ignore_index=True)


@in_float64
def sensitivity(point: Threshold | SpecialPoint) -> Sensitivity:
    """The derivative and elasticity of a Hopf, fold or branch point to every other parameter.

    `point` comes from `hopf`, or from the `points` of `continuation`. The derivatives are exact,
    by implicit differentiation.
    """
    found = defined(point, "sensitivity")
    slopes, value = derivatives(found), float(found.unknowns[-1])
    slopes.pop(point.parameter)
    values = {name: found.system.model.parameters[name] for name in slopes}
    elasticities = {n: slopes[n] * values[n] / (value or np.nan) + 0.0 for n in slopes}
    notes = [
        f"A change of {name} parts the two branches, so the branch point has no derivative to it."
        for name, slope in slopes.items()
        if found.kind == "branch" and np.isnan(slope).any()
    ]
    facts = (point.parameter, value, values, slopes, elasticities, point._labels, tuple(notes))
    return Sensitivity(found.kind, *facts)


def strongest(result: Sensitivity) -> str:
    """The parameter with the largest elasticity, and those that tie with it, in words."""
    table = result.to_dataframe()
    tied = table[table["elasticity"].abs() >= (1 - 1e-6) * table["elasticity"].abs().max()]
    names, values = (
        ", ".join(tied["parameter"]),
        ", ".join(f"{e:+.3g} %" for e in tied["elasticity"]),
    )
    return f"{names}: by {values} for 1 % more of {'each' if len(tied) > 1 else 'it'}"


def derivatives(found: Defined) -> dict[str, Values]:
    """The derivative of the point's value to each parameter, by one adjoint solve."""
    matrix, rows = equilibrated(found.equations()(found.unknowns, found.normal)[1] * found.weights)

    def of_unknown(index: int) -> dict[str, Values]:
        adjoint = np.linalg.lstsq(matrix.T, np.eye(len(matrix))[index], rcond=1e-14)[0] / rows[:, 0]
        slopes = _pulled_back(
            found.system.model, found.system, found.kind, found.unknowns, found.normal, adjoint
        )
        return {name: -np.asarray(entry.locate(slopes)) for name, entry in table.items()}

    table = parameter_table(found.system.model)
    slopes = {name: slope * found.weights[-1] for name, slope in of_unknown(-1).items()}
    if found.kind == "branch":
        for name, defect in of_unknown(-2).items():
            size = np.where(table[name].value == 0, 1.0, table[name].value)
            slopes[name] = np.where(np.abs(defect * size) > 1e-7, np.nan, slopes[name])
    return {name: slope[()] + 0.0 for name, slope in slopes.items()}


@eqx.filter_jit
@eqx.filter_grad
def _pulled_back(
    model: Model, system: System, kind: str, unknowns: Array, normal: Array, adjoint: Array
) -> Array:
    system = held_afresh(dataclasses.replace(system, model=model), unknowns[None, -1:])
    return adjoint @ EQUATIONS[kind](system, unknowns, normal)
