"""The results of `equilibria` and `steady_state`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, final, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from aquajax._result import Result
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import Held
from aquajax.analysis.equilibria._conserved import held_notes
from aquajax.analysis.equilibria._linearisation import Linearisation
from aquajax.analysis.equilibria._stability import UNCHECKED, Modes, eigenvalues, modes
from aquajax.numerics._host import Flags, Matrices, Scalars, Vectors, namespace, to_numpy
from aquajax.numerics._status import StatusCode
from aquajax.numerics._trees import is_traced

if TYPE_CHECKING:
    import pandas as pd

NOT_A_PROOF = "A search is no proof that there are no others."


class Settled(StatusCode):
    OK = "An equilibrium was found."
    NONE = (
        "No equilibrium was found near the guess with the same species present. Put zero for "
        "those that should be absent, or list the equilibria with aquajax.equilibria."
    )


@final
class Equilibrium(Result, eqx.Module):
    """A state at which every rate is zero. `equilibrium["x"]` is one of its values.

    `continuum` marks one point that stands for a whole curve or surface of equilibria. `ok` is
    false only where `steady_state(..., throw=False)` failed, and the state is then NaN.
    """

    state: Vectors
    ok: Flags
    _linear: Linearisation
    _held: Held | None
    _labels: Labels = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True, default=())
    continuum: bool = eqx.field(static=True, default=False)

    def __getitem__(self, state: str) -> Scalars:
        return self.state[..., self._labels.index(state)]

    @property
    def jacobian(self) -> Matrices:
        """The slopes of the rates, with any lags moving with their sources."""
        size = self.state.shape[-1]
        slopes = self._linear.slopes[..., :size]
        if self._held is None:
            return slopes
        xp, own = namespace(slopes, self._held.pull), np.eye(size)[: self._labels.own]
        pulled = xp.where(np.array(self._labels.nonnegative), self.state, 1.0)[..., None]
        return slopes + pulled * (own.T @ self._held.pull @ self._held.weights @ own)

    @property
    def eigenvalues(self) -> Complex[Array, " root"]:
        """The Jacobian's eigenvalues, the one with the largest real part first. With lags, the
        rightmost roots of the characteristic equation."""
        linear = self._in_lanes(dataclasses.replace(self._linear, slopes=self.jacobian))
        values = eigenvalues(linear).T.reshape(*self.state.shape[:-1], -1)
        return values if is_traced(values) or values.ndim > 1 else values[values != -np.inf]

    @property
    def stable(self) -> bool | Flags:
        """Whether small disturbances die away, of those that keep any total that is held."""
        inside = self._modes().stable.reshape(self.state.shape[:-1]) & (not self.continuum)
        return inside if is_traced(inside) or inside.ndim else bool(inside)

    @property
    def stability(self) -> str:
        """`"stable"`, `"unstable"`, `"neutral"` when the linear terms do not decide, or
        `"undefined"` when the rates have no finite slope here."""
        if not np.isfinite(self.jacobian).all():
            return "undefined"
        if (found := self._modes()).stable and not self.continuum:
            return "stable"
        return "unstable" if found.growing else "neutral"

    @property
    def critical_order(self) -> Scalars:
        """The Caputo order, common to all states, below which this equilibrium is stable.

        It is 0 if no order will do, and above 1 if the ordinary model is stable already. With
        lags it is NaN.
        """
        # The zero eigenvalue of a held sum has no angle, so those with the pull are used.
        values = eigenvalues(self._in_lanes(self._linear))
        angle = abs(namespace(values).angle(values)).min(axis=0).reshape(self.state.shape[:-1])
        return angle * (np.nan if self._linear.kernels else 2 / np.pi)

    @property
    def absent(self) -> tuple[str, ...]:
        """The densities that are zero here."""
        return self._labels.absent(np.asarray(self.state))

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._notes, *held_notes(self._held, self._labels.states), *self._unchecked())

    def summary(self) -> str:
        if not self.ok:
            return Settled.NONE.message
        return f"{self.stability.capitalize()} equilibrium at {self._labels.listing(self.state)}."

    def to_dataframe(self) -> pd.DataFrame:
        return _table([self], self._labels)

    def _unchecked(self) -> tuple[str, ...]:
        if not self._linear.kernels or is_traced(self) or self.state.ndim > 1:
            return ()
        found, note = self._modes(), UNCHECKED.format(self._labels.listing(self.state))
        return (note,) if found.stable and not found.known else ()

    def _modes(self) -> Modes:
        return modes(self._in_lanes(self._linear))

    def _in_lanes(self, linear: Linearisation) -> Linearisation:
        """The axes that `vmap` has put first become the lanes."""
        xp, linear = (jnp, linear) if is_traced(linear) else (np, to_numpy(linear))
        axes, count = self.state.ndim - 1, self.state.size // self.state.shape[-1]
        return jax.tree.map(lambda x: xp.moveaxis(x.reshape(count, *x.shape[axes:]), 0, -1), linear)


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of equilibria, those with most species present first.

    `conserved` has a row of weights for each weighted sum of the own states that never changes.
    """

    _items: tuple[Equilibrium, ...]
    conserved: np.ndarray
    _labels: Labels
    warnings: tuple[str, ...]

    @overload
    def __getitem__(self, index: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Equilibrium, ...]: ...
    def __getitem__(self, index: int | slice) -> Equilibrium | tuple[Equilibrium, ...]:
        return self._items[index]

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self._items)

    @property
    def stable(self) -> tuple[Equilibrium, ...]:
        """The stable ones."""
        return tuple(item for item in self if item.stable)

    def summary(self) -> str:
        if not self._items:
            return "No equilibrium was found. A search is no proof that there is none."
        stable = self.stable
        found = f"Found {len(self)} equilibria, {len(stable) or 'none'} of them stable"
        if len(self) == 1:
            found = f"Found 1 equilibrium, which is {'stable' if stable else 'not stable'}"
        where = f": {self._labels.listing(stable[0].state)}" if len(stable) == 1 else ""
        return f"{found}{where}. {NOT_A_PROOF}"

    def to_dataframe(self) -> pd.DataFrame:
        return _table(self._items, self._labels)


def _table(items: Sequence[Equilibrium], labels: Labels) -> pd.DataFrame:
    table = labels.table([item.state for item in items])
    columns: dict[str, list[str] | list[float]] = {
        "stability": [e.stability + " (continuum)" * e.continuum for e in items],
        "leading eigenvalue": [_eigenvalue_in_words(complex(e.eigenvalues[0])) for e in items],
    }
    if labels.fractional and not labels.mixed_orders:
        columns["critical order"] = [float(item.critical_order) for item in items]
    return labels.extended(table, columns)


def _eigenvalue_in_words(value: complex) -> str:
    return f"{value.real:.4g}" + (f" ± {abs(value.imag):.4g}i" if value.imag else "")
