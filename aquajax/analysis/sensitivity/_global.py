"""Which parameters decide a number, over the whole of their ranges."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, Protocol, final, runtime_checkable

import numpy as np

from aquajax._errors import InputError, SolveError, unknown
from aquajax.analysis._system import single
from aquajax.analysis.sensitivity import _indices
from aquajax.analysis.sensitivity._evaluation import Evaluation
from aquajax.analysis.sensitivity._indices import Estimates
from aquajax.core._checks import count, finite, generator, plain
from aquajax.core._model import Model, check_model, parameter
from aquajax.numerics._blocks import power_of_two
from aquajax.numerics._status import StatusCode, WithStatus
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Floats, Numbers, Seed

if TYPE_CHECKING:
    import pandas as pd

_FEWEST, _MOST_VALUES = 16, 2**27


@runtime_checkable
class Distribution(Protocol):
    """Anything with a quantile function, as SciPy's frozen distributions have."""

    def ppf(self, shares: Floats, /) -> Floats: ...


Range = tuple[float, float] | Distribution


class SensitivityStatus(StatusCode):
    """How a global sensitivity analysis ended."""

    OK = "The function gave a number at every point."
    SOME_FAILED = (
        "The function failed at some points, so the indices describe only the rest, and may be "
        "biased. Narrow the ranges, or make the function return a number there."
    )
    CONSTANT = (
        "The function does not vary over these ranges, so it has no indices. Check that it uses "
        "the model that it is given."
    )


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GlobalSensitivity(WithStatus):
    """Indices by parameter name, each with the shape of the function's value.

    `first` is the share of the variance that a parameter causes alone, `total` its share with all
    its interactions, and `prcc` its partial rank correlation. The function gave `values[i]` with
    the parameters at `points[name][i]`; `failed` counts the values that are NaN.
    """

    _codes: ClassVar = SensitivityStatus

    first: dict[str, Floats]
    total: dict[str, Floats]
    prcc: dict[str, Floats]
    level: float
    points: dict[str, Floats]
    values: Floats
    failed: int
    status: SensitivityStatus  # type: ignore[assignment]
    warnings: tuple[str, ...]
    _intervals: dict[str, dict[str, tuple[Floats, Floats]]]

    def interval(self, index: str = "total") -> dict[str, tuple[Floats, Floats]]:
        """The low and high end at `level`, by name, for `"first"`, `"total"` or `"prcc"`."""
        if index not in self._intervals:
            raise unknown("index", index, self._intervals)
        return self._intervals[index]

    def summary(self) -> str:
        runs = f"{len(self.values):,} evaluations, of which {self.failed:,} failed"
        if self.status == SensitivityStatus.CONSTANT:
            return f"No indices, from {runs}."
        name = max(self.total, key=lambda name: float(np.nanmean(self.total[name])))
        mean = " on average" if self.values.ndim > 1 else ""
        return (
            f"{name} matters most{mean}: it causes {100 * np.nanmean(self.first[name]):.0f} % of "
            f"the variance alone, and {100 * np.nanmean(self.total[name]):.0f} % with its "
            f"interactions. From {runs}; intervals are at {100 * self.level:g} %."
        )

    def to_dataframe(self) -> pd.DataFrame:
        """One row per parameter and output, the largest total index first."""
        import pandas as pd

        outputs = self.values[0].size
        columns = {
            "output": np.tile(np.arange(outputs), len(self.total)),
            "parameter": np.repeat(list(self.total), outputs),
        }
        for index, ends in self._intervals.items():
            columns[index] = np.ravel(list(getattr(self, index).values()))
            low, high = zip(*ends.values(), strict=True)
            columns |= {f"{index} low": np.ravel(low), f"{index} high": np.ravel(high)}
        table = pd.DataFrame(columns)
        table = table.sort_values(["output", "total"], ascending=[True, False], ignore_index=True)
        return table if self.values.ndim > 1 else table.drop(columns="output")


def global_sensitivity(
    function: Callable[[Model], Numbers],
    model: Model,
    ranges: Mapping[str, Range],
    *,
    key: Seed = None,
    samples: int = 4096,
    level: float = 0.95,
) -> GlobalSensitivity:
    """Sobol indices and partial rank correlations of `function(model)`, a number or an array.

    - `ranges`: for each parameter to vary, `(low, high)` or a SciPy distribution such as
      `scipy.stats.loguniform(0.1, 10)`. The parameters vary independently.
    - `key`: scrambles the quasi-random points.
    - `samples`: rounded up to a power of two. The function is evaluated at
      `samples * (len(ranges) + 2)` points: in batches on every device if JAX can trace it, and
      one by one if not.
    - `level`: that of the intervals.

    A point at which a solve fails, or the value is not finite, is counted and left out.
    """
    from scipy.special import ndtri

    _check(function, model, ranges)
    level = finite(plain(level, "level"), "level", 0.01, 0.9999)
    samples = power_of_two(count(samples, "samples", least=2 * _FEWEST, most=2**22))
    names = tuple(ranges)
    if hasattr(function, "lower"):  # the statuses of solves could not leave the function's own jit
        function = getattr(function, "__wrapped__", function)
    design = _design(model, ranges, samples, key)
    points, evaluation = design.reshape(-1, len(names)), Evaluation(function, model, names)
    values, batched = evaluation.at_points(points)
    table = values.reshape(len(points), -1)
    failed = np.asarray(~np.isfinite(table).all(axis=1))
    table[failed] = np.nan
    by_sample = table.reshape(*design.shape[:2], -1)

    notes = [_failures(evaluation, points, failed)] if failed.any() else []
    if _indices.complete_rows(by_sample).sum(axis=1).min() < _FEWEST:
        raise SolveError(f"Too few points are left for any index. {notes[0]}")
    constant = np.ptp(table[~failed], axis=0) <= 1e-14 * np.abs(table[~failed]).max(axis=0)
    deviations, both = ndtri((1 + level) / 2), slice(2 * samples)
    with np.errstate(invalid="ignore", divide="ignore"):
        first, total = _indices.sobol_indices(by_sample, deviations)
        prcc = _indices.partial_rank_correlations(points[both], table[both], deviations)

    status = SensitivityStatus.SOME_FAILED if failed.any() else SensitivityStatus.OK
    status = SensitivityStatus.CONSTANT if constant.all() else status
    notes += [status.message] if status else []
    if (total.high - total.low)[:, ~constant].max(initial=0) > 0.3:
        notes.append("The intervals are wide. Raise samples, or study a skewed value's logarithm.")
    if not batched:
        notes.append("JAX cannot trace the function, so it was called point by point.")

    def named(numbers: Floats) -> dict[str, Floats]:
        rows = np.where(constant, np.nan, numbers).reshape(-1, *values.shape[1:])
        return dict(zip(names, rows, strict=True))

    def ends(index: Estimates) -> dict[str, tuple[Floats, Floats]]:
        low, high = named(index.low), named(index.high)
        return {name: (low[name], high[name]) for name in names}

    return GlobalSensitivity(
        first=named(first.value),
        total=named(total.value),
        prcc=named(prcc.value),
        level=float(level),
        points=dict(zip(names, points.T, strict=True)),
        values=table.reshape(values.shape),
        failed=int(failed.sum()),
        status=status,
        warnings=tuple(notes),
        _intervals={"first": ends(first), "total": ends(total), "prcc": ends(prcc)},
    )


def _check(function: object, model: Model, ranges: object) -> None:
    if isinstance(function, Model) or not callable(function):
        raise InputError("Give first a function that takes a model and returns a number.")
    check_model(model)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('Give the range of each parameter to vary, as in {"r": (1, 3)}.')
    if is_traced((model, list(ranges.values()))):
        raise InputError("global_sensitivity cannot run under jit, vmap or grad. Call it outside.")
    single(model, "global_sensitivity", "The ranges say what varies.")


def _design(model: Model, ranges: Mapping[str, Range], samples: int, key: Seed) -> Floats:
    from scipy.stats import qmc

    size = len(ranges)
    if samples * (size + 2) * size > _MOST_VALUES:
        raise InputError(f"{samples:,} samples of {size} parameters are too many. Ask for fewer.")
    # Half a cell keeps every share off 0, where a quantile may be infinite.
    shares = qmc.Sobol(2 * size, seed=generator(key)).random(samples) + 2.0**-31
    columns = [
        _quantiles(model, name, given, shares[:, [i, size + i]])
        for i, (name, given) in enumerate(ranges.items())
    ]
    return _indices.sobol_design(*np.transpose(columns))


def _quantiles(model: Model, name: str, given: Range, shares: Floats) -> Floats:
    entry = parameter(model, name)
    if np.ndim(entry.value):
        raise InputError(
            f"Parameter {name!r} holds several numbers. Give each that is to vary a field of its "
            "own in the model."
        )
    if isinstance(given, Distribution):
        values = finite(given.ppf(shares), f"A draw of {name!r}", *entry.bounds)
    else:
        ends = finite(given, f"An end of the range of {name!r}", *entry.bounds)
        if np.shape(ends) != (2,):
            raise InputError(f"Give the range of {name!r} as (low, high), or a SciPy distribution.")
        values = ends[0] + (ends[1] - ends[0]) * shares
    if not values.flat[shares.argmin()] < values.flat[shares.argmax()]:
        raise InputError(f"The range of {name!r} is empty. Give (low, high), with low below high.")
    for extreme in (values.min(), values.max()):
        model.replace(**{name: extreme})
    return values


def _failures(evaluation: Evaluation, points: Floats, failed: np.ndarray) -> str:
    """How many points failed, where they lie if one parameter tells, and the cause of one."""
    words = f"{failed.sum():,} of {len(points):,} evaluations failed"
    shares = (points < points[failed].min(axis=0)).mean(0), (points > points[failed].max(0)).mean(0)
    side, index = np.unravel_index(np.argmax(shares), np.shape(shares))
    if shares[side][index] > 0.2 and failed.sum() >= _FEWEST:
        there = points[failed, index]
        edge = f"at most {there.max():.4g}" if side else f"at least {there.min():.4g}"
        words += f", all with {evaluation.names[index]} {edge}"
    return f"{words}. {evaluation.cause(points[failed.argmax()])}"
