"""Which equilibria are stable over a grid of two parameters."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, final

import numpy as np

from aquajax._errors import InputError
from aquajax._progress import progress
from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import (
    System,
    autonomous,
    checked_guess,
    checked_interval,
    concrete,
    first_centre,
    noise_warnings,
    origins,
    single,
)
from aquajax.analysis.equilibria._conserved import held_notes, holding_for
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.analysis.equilibria._roots import find_roots
from aquajax.analysis.equilibria._search import distinct, scattered, starts_at_once
from aquajax.analysis.equilibria._stability import UNCHECKED, modes
from aquajax.core._checks import times
from aquajax.core._model import Model
from aquajax.numerics._host import in_float64
from aquajax.numerics._types import Numbers, Start

if TYPE_CHECKING:
    import pandas as pd

MAX_CELLS = 40_000
NONE_STABLE, NONE_FOUND, NEUTRAL = "no stable equilibrium", "no equilibrium found", "neutral"


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StabilityMap(Result):
    """Arrays over a grid: entry `[i, j]` holds at `values[0][i]` and `values[1][j]`.

    `stable` counts the stable equilibria, so 0 means lasting change and 2 or more a choice of
    outcomes. `regime` says which species are present in them, or is "neutral" exactly on a
    threshold. `growth` is the largest real part of an eigenvalue at the most stable equilibrium;
    for a fractional model, Matignon's margin. The zero of a conserved sum is left out.
    """

    parameters: tuple[str, str]
    values: tuple[np.ndarray, np.ndarray]
    stable: np.ndarray
    regime: np.ndarray
    growth: np.ndarray
    _labels: Labels
    warnings: tuple[str, ...]

    def summary(self) -> str:
        shares = collections.Counter(self.regime.ravel()).most_common()
        parts = "; ".join(f"{name}, {count / self.regime.size:.0%}" for name, count in shares)
        return f"Over the grid of {' and '.join(self.parameters)}: {parts}."

    def to_dataframe(self) -> pd.DataFrame:
        import pandas as pd

        grids = np.meshgrid(*self.values, indexing="ij")
        table = pd.DataFrame({n: g.ravel() for n, g in zip(self.parameters, grids, strict=True)})
        table.attrs["units"] = {name: self._labels.unit(name) for name in self.parameters}
        more = {"stable equilibria": self.stable, "regime": self.regime, "growth": self.growth}
        return self._labels.extended(table, {name: array.ravel() for name, array in more.items()})


@in_float64
def stability_map(
    model: Model, grid: Mapping[str, Numbers], *, state: Start = None
) -> StabilityMap:
    """Find the stable equilibria at every point of a `grid` of two parameters' values.

    ```python
    aj.stability_map(model, {"a": numpy.linspace(0.5, 2, 40), "b": numpy.linspace(1, 5, 40)})
    ```

    Each point is searched, and then tried from its neighbours' equilibria. `state` gives the sizes
    of the states, and the totals of any conserved sums.
    """
    drift = autonomous(model, "stability_map")
    single(drift, "stability_map")
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise InputError(
            'The grid must give the values of two parameters: {"a": [...], "b": [...]}.'
        )
    drift, grid = concrete(
        (drift, collections.OrderedDict(grid)), "stability_map", "Call it outside."
    )
    (first, second), axes = (
        grid,
        [times(v, f"The values of {n!r}", strict=True) for n, v in grid.items()],
    )
    if len(axes[0]) * len(axes[1]) > MAX_CELLS:
        raise InputError(f"The grid has more than {MAX_CELLS:,} points. Use fewer values.")
    for name, values in zip(grid, axes, strict=True):
        checked_interval(model, name, values[[0, -1]])
    guess, labels = None if state is None else checked_guess(drift, state), Labels.of(drift)
    cells = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    settings = cells.reshape(-1, 2)
    system = holding_for(System.of(drift, first, second), settings, guess)
    with progress("Mapping the equilibria"):
        found = _search_grid(system, cells, first_centre(drift, guess))
        verdicts = zip(*_judged(system, settings, found, labels), strict=True)
    stable, regime, rates, unsure = (np.reshape(part, cells.shape[:2]) for part in verdicts)
    notes = (*noise_warnings(model), *held_notes(system.held, labels.states))
    if unsure.any():
        notes += (UNCHECKED.format(f"{unsure.sum():,} points of the grid"),)
    return StabilityMap((first, second), (axes[0], axes[1]), stable, regime, rates, labels, notes)


def _search_grid(system: System, cells: np.ndarray, centre: np.ndarray) -> list[np.ndarray]:
    settings, (rows, columns) = cells.reshape(-1, 2), cells.shape[:2]
    found = [np.empty((0, len(centre))) for _ in settings]

    def absorb(owners: np.ndarray, states: np.ndarray) -> dict[int, np.ndarray]:
        """Add the states to their cells, and return those that are new."""
        order, fresh = np.argsort(owners, kind="stable"), {}
        ids, starts = np.unique(owners[order], return_index=True)
        for i, group in zip(ids, np.split(states[order], starts[1:]), strict=False):
            known, found[i] = len(found[i]), distinct(np.concatenate([found[i], group]))
            if known < len(found[i]) and known < 2 ** len(centre) + 16:
                fresh[int(i)] = found[i][known:]
        return fresh

    owners = np.resize(
        np.arange(len(settings)), max(4 * starts_at_once(len(centre)), 8 * len(settings))
    )
    lanes, states = scattered(system, settings[owners], centre)
    fresh = absorb(owners[lanes], states)
    while fresh:
        offers = [
            (r * columns + c, state)
            for i, states in fresh.items()
            for r, c in np.array(divmod(i, columns)) + [[1, 0], [-1, 0], [0, 1], [0, -1]]
            if 0 <= r < rows and 0 <= c < columns
            for state in states
        ]
        owners, guesses = map(np.array, zip(*offers, strict=True))
        root = find_roots(system, guesses.T, settings[owners].T)
        fresh = absorb(owners[root.converged], root.state.T[root.converged])
    return [states[:, origins(system.model)] for states in found]


class _Verdict(NamedTuple):
    """A cell's entries in the map, and whether a stable state there has modes that are unknown."""

    stable: int
    regime: str
    growth: float
    unsure: bool


def _judged(
    system: System, settings: np.ndarray, found: list[np.ndarray], labels: Labels
) -> Iterator[_Verdict]:
    sizes, width = [len(states) for states in found], starts_at_once(len(labels.states))
    points = np.hstack([np.concatenate(found), np.repeat(settings, sizes, axis=0)])

    def judge(system: System) -> np.ndarray:
        linearise = lineariser(system)
        blocks = [modes(linearise(points[i : i + width].T)) for i in range(0, len(points), width)]
        rows = [(block.stable, block.known, block.growing, block.leading) for block in blocks]
        return np.hstack([np.empty((4, 0)), *rows])

    table = judge(system)
    if (held := system.held) is not None:
        # A far stronger pull takes its own modes out of the lead, and moves none of the model's.
        firm = judge(dataclasses.replace(system, held=held._replace(pull=1e4 * held.pull)))
        table[3] = np.where((table[0] > 0) & (firm[0] > 0) & (firm[1] > 0), firm[3], table[3])
    for states, cell in zip(found, np.split(table, np.cumsum(sizes)[:-1], axis=1), strict=True):
        (stable, known, growing), growth = cell[:3] > 0, cell[3]
        names = sorted(labels.presence(state) for state in states[stable])
        neutral = (~growing & ~np.isnan(growth)).any()
        lacking = NEUTRAL if neutral else NONE_STABLE if len(states) else NONE_FOUND
        least, unsure = np.fmin.reduce(growth, initial=np.nan), (stable & ~known).any()
        yield _Verdict(len(names), " or ".join(names) or lacking, least, unsure)
