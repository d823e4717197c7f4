"""The result of `hopf`, and the ways in which it can find nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.analysis._labels import Labels
from aquajax.analysis.equilibria._conserved import held_notes
from aquajax.analysis.hopf._criticality import criticality, first_lyapunov
from aquajax.numerics._host import Packed, in_float64
from aquajax.numerics._status import StatusCode, WithStatus
from aquajax.numerics._trees import is_traced

if TYPE_CHECKING:
    import pandas as pd


class HopfStatus(StatusCode):
    """What `hopf` found. `message` gives the cause and the remedy."""

    OK = "A Hopf point was found."
    NO_CROSSING = (
        "No Hopf point was found in the interval: no pair of eigenvalues crosses there, leaving "
        "aside equilibria that an absent species can invade. Widen the interval, or use "
        "continuation to see every branch, with its folds and branch points."
    )
    NO_EQUILIBRIUM = (
        "No isolated equilibrium was found in the interval, so there is no branch to follow. Give "
        "a guess as state=, or see what equilibria reports. If a quantity is conserved, state= "
        "sets its total."
    )
    NOT_CONVERGED = (
        "A pair of eigenvalues crosses, but the point could not be refined: the rates are not "
        "smooth there, or two pairs cross at once. Use continuation to look at the branch."
    )
    BAD_INPUT = (
        "A traced input is not valid: the interval is not (low, high), or a value is NaN. Run it "
        "outside jit and vmap to see which."
    )


@final
class Threshold(WithStatus, eqx.Module):
    """A Hopf point: at `parameter` = `value`, the equilibrium `state` starts to oscillate.

    `frequency` is angular. `stable_below` says that the oscillation dies away below the value and
    grows above it; if false, the reverse holds. `changes_stability` is false if another mode grows
    on both sides. Where `ok` is false the numbers are NaN, and `status` is a `HopfStatus` code.
    `searched` is false only for a member of a large batch whose equilibria were not sought afresh.
    """

    _codes: ClassVar = HopfStatus

    value: Array
    state: Array
    frequency: Array
    stable_below: Array
    changes_stability: Array
    status: Array
    searched: Array
    parameter: str = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True)
    _doubts: Array
    _system: Packed
    _unknowns: Array
    _normal: Array
    _weights: Array

    @property
    def kind(self) -> str:
        return "hopf"

    @property
    def period(self) -> Array:
        """The period of the oscillation as it begins."""
        return 2 * np.pi / self.frequency

    @property
    @in_float64
    def lyapunov(self) -> Array:
        """The first Lyapunov coefficient in MatCont's convention, computed when it is asked for.

        It is negative where a stable cycle is born, and NaN for a fractional model.
        """
        return jnp.asarray(first_lyapunov(self._system.unpack(), self._unknowns, self._weights))

    @property
    def warnings(self) -> tuple[str, ...]:
        if is_traced(self):
            return self._notes
        ok, doubts = np.asarray(self.ok), np.asarray(self._doubts)
        flags = (ok & ~np.asarray(self.changes_stability), *np.moveaxis(doubts, -1, 0))
        flags += (~np.asarray(self.searched),)
        held = held_notes(self._system.unpack().held, self._labels.states)
        return (*self._notes, *held, *(t for t, f in zip(_DOUBTS, flags, strict=True) if f.any()))

    def summary(self) -> str:
        ok = np.asarray(self.ok)
        if ok.ndim:
            return f"{ok.size} searches, of which {ok.sum()} found a Hopf point."
        if not ok:
            return self.message
        side = "above" if self.stable_below else "below"
        period = f"{float(self.period):.6g} {self._labels.time_unit}".strip()
        return (
            f"Hopf point at {self._labels.setting(self.parameter, self.value, 10)}: {side} it, the "
            f"equilibrium {self._labels.listing(self.state)} gives way to an oscillation of period "
            f"{period}. {criticality(float(self.lyapunov))}"
        ).strip()

    def to_dataframe(self) -> pd.DataFrame:
        numbers = {self.parameter: self.value, "frequency": self.frequency}
        numbers["Lyapunov coefficient"] = self.lyapunov
        return self._labels.table(self.state, {k: np.ravel(v) for k, v in numbers.items()})


_DOUBTS = (
    "The equilibrium is unstable on both sides of this point, through another mode.",
    "There are more Hopf points in the interval; this is the lowest. Continuation lists them all.",
    "The branch through the given state has no crossing, so this point comes from another branch.",
    "A branch could not be followed or judged to its end, so a crossing may have been missed. "
    "Continuation shows where it stops.",
    "The members for which .searched is false were followed along every branch that the most "
    "unlike members have. To seek branches that none of those has, give thorough=True.",
)
