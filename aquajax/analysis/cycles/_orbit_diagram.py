"""Where a model settles across the range of a parameter, by running it: cycles and chaos alike."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax._progress import progress
from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis.cycles._cycle import Cycle
from aquajax.analysis.cycles._flow import Flow
from aquajax.core._checks import count
from aquajax.numerics._devices import map_over_devices
from aquajax.numerics._host import in_float64
from aquajax.numerics._types import Floats, Scalar, State

if TYPE_CHECKING:
    import pandas as pd

_SKIPPED, _KEPT, _EACH = 200, 48, 256


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OrbitDiagram(Result):
    """`heights[i]` is a settled value of `state` at `parameter` = `values[i]`.

    The heights are its peaks; or, if `strobed`, its values at the start of each forcing period.
    `failed` counts the values of the parameter at which the run failed.
    """

    parameter: str
    state: str
    values: Floats
    heights: Floats
    strobed: bool
    failed: int
    _labels: Labels

    @property
    def warnings(self) -> tuple[str, ...]:
        note = f"The run failed at {self.failed} values of {self.parameter}, which are left out."
        return (note,) if self.failed else ()

    @property
    def _shown(self) -> str:
        return (
            f"{self.state} at the start of each period"
            if self.strobed
            else f"peaks of {self.state}"
        )

    def summary(self) -> str:
        return (
            f"An orbit diagram at {len(np.unique(self.values))} values of {self.parameter}: "
            f"{self._shown}, after {_SKIPPED} periods."
        )

    def to_dataframe(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({self.parameter: self.values, "height": self.heights})


class _Run(NamedTuple):
    value: Scalar
    start: State
    period: Scalar


class _Kept(NamedTuple):
    heights: Array
    status: Array


@in_float64
def orbit_diagram(
    cycles: tuple[Cycle, ...], interval: tuple[float, float], state: str | None, size: int
) -> OrbitDiagram:
    """Each run starts just off the nearest of the `cycles`."""
    labels, flow = cycles[0]._labels, cycles[0]._orbit.unpack().shooting.flow
    index = 0 if state is None else labels.index(state)
    values = np.linspace(*interval, count(size, "values", least=2, most=4096))
    nearest = np.abs(values[:, None] - [cycle.value for cycle in cycles]).argmin(axis=1)
    starts = np.array([0.9 * c.ys[0] + 0.1 * c.ys[len(c.ys) // 3] for c in cycles])[nearest]
    runs = _Run(values, starts, np.array([cycle.period for cycle in cycles])[nearest])  # type: ignore[arg-type]
    with progress("Running the orbit diagram"):
        solve = flow.solver(lambda flow: functools.partial(map_over_devices, _settled, runs, flow))
        kept = solve(np.int32(index))
    paths = np.asarray(kept.heights)
    sound = np.isfinite(paths).all(axis=1)
    heights = paths[sound] if flow.period is not None else _peaks(paths[sound])
    rows, columns = np.nonzero(~np.isnan(heights))
    return OrbitDiagram(
        parameter=str(cycles[0].parameter),
        state=labels.states[index],
        values=values[sound][rows],
        heights=heights[rows, columns],
        strobed=flow.period is not None,
        failed=int((~sound).sum()),
        _labels=labels,
    )


def _settled(run: _Run, flow: Flow, index: Array) -> _Kept:
    if flow.period is None:
        laps = np.append(0.0, _SKIPPED + np.arange(_KEPT * _EACH) / _EACH)
        whole = flow.run(run.start, run.period * laps, run.value[None])
        return _Kept(whole.ys[1:, index], whole.status)

    def lap(state: State, _: None) -> tuple[State, _Kept]:
        once = flow.run(state, jnp.stack([0.0, run.period]), run.value[None])
        return once.ys[-1], _Kept(state[index], once.status)

    kept = jax.lax.scan(lap, run.start, length=_SKIPPED + _KEPT)[1]
    return _Kept(kept.heights[_SKIPPED:], kept.status)


def _peaks(paths: Floats) -> Floats:
    """The top of the parabola through each local maximum, or the last value of a path that has
    none; NaN elsewhere."""
    left, middle, right = paths[:, :-2], paths[:, 1:-1], paths[:, 2:]
    peak = (middle > left) & (middle >= right)
    lift = (right - left) ** 2 / (8 * np.where(peak, 2 * middle - left - right, 1.0))
    # Beside a jump, far steeper than the steps around it, the parabola would overshoot.
    steps = np.abs(np.diff(paths, axis=1))
    around = np.maximum(np.roll(steps, 1, axis=1)[:, :-1], np.roll(steps, -1, axis=1)[:, 1:])
    tops = np.where(peak, middle + np.minimum(lift, around / 4), np.nan)
    return np.column_stack([tops, np.where(peak.any(axis=1), np.nan, paths[:, -1])])
