"""The chance that a species dies out under noise."""

from __future__ import annotations

from typing import TYPE_CHECKING, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax.analysis.noise._long_run import (
    checked_horizon,
    quiet_ensemble,
    require_noise,
)
from aquajax.core._checks import count, finite
from aquajax.core._model import Model, state_index
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Start, Values

if TYPE_CHECKING:
    import pandas as pd


@final
class Extinction(Result, eqx.Module):
    """`by_time[i]` is the chance that `species` has fallen to `level` by `ts[i]`."""

    ts: Values
    by_time: Values
    level: Array
    species: str = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    @property
    def probability(self) -> Values:
        """The chance by the horizon."""
        return self.by_time[..., -1]

    @property
    def stderr(self) -> Values:
        return (self.probability * (1 - self.probability) / self.paths) ** 0.5

    @property
    def band(self) -> np.ndarray:
        """Wilson's 95 % limits at each time, which stay apart even if no path died out."""
        share, spread = np.asarray(self.by_time, float), 1.959964**2 / self.paths
        half = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
        return np.clip((share + spread / 2 + np.array([-half, half])) / (1 + spread), 0, 1)

    def summary(self) -> str:
        (low, high), end = self.band[:, -1], f"{float(self.ts[-1]):g} {self.time_unit}".strip()
        return (
            f"The chance that {self.species} falls to {float(self.level):g} by t = {end} is "
            f"{float(self.probability):.4g} (95 % between {low:.3g} and {high:.3g})."
        )

    def to_dataframe(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"t": np.asarray(self.ts), "probability": np.asarray(self.by_time)}
        table = pd.DataFrame(columns | dict(zip(("lower", "upper"), self.band, strict=True)))
        table.attrs["units"] = {"t": self.time_unit}
        return table


def extinction_probability(
    model: Model,
    species: str,
    y0: Start = None,
    *,
    level: float,
    key: PRNGKeyArray,
    horizon: float,
    dt: float,
    paths: int = 10_000,
) -> Extinction:
    """The chance that `species` falls to `level` before `horizon`, with its interval.

    A density under proportional noise never reaches zero, so `level` is the least that could
    recover, such as one fish. Under noise such as `sqrt(x)` it may be zero. A batched model
    gives each path its own parameters.
    """
    model = require_noise(model, "extinction_probability")
    state_index(model, species, "species")
    level = finite(level, "level")
    if np.ndim(level) or (model.kind == "proportional" and not is_traced(level) and level <= 0):
        raise InputError("level must be one number, and above zero under proportional noise.")
    ts, paths = np.linspace(0, checked_horizon(horizon), 51), count(paths, "paths", most=10**9)
    runs = quiet_ensemble(model, y0, ts, paths=paths, key=key, dt=dt, below={species: level})
    chance = runs.crossing(species).probability
    return Extinction(runs.ts, chance, level, species, paths, model.time_unit, tuple(runs.warnings))
