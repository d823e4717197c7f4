"""One explicit Runge-Kutta step, from any Butcher tableau.

The state may be any pytree: an array with or without lanes, or a tuple of scalars. A step that
is written out also takes NumPy arrays, and stays in NumPy.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from aquajax.numerics._types import Lanes, PyTree
from aquajax.numerics._xla import stored

if TYPE_CHECKING:
    import diffrax

Y = TypeVar("Y")
Time: TypeAlias = Any  # A number, or an array of them with the lanes last.


class Step(NamedTuple, Generic[Y]):
    """The state after a step, an estimate of its error, and the stages that it was made of."""

    y: Y
    error: Y
    stages: Sequence[Y] = ()


@final
@dataclasses.dataclass(frozen=True)
class RungeKutta:
    """A tableau. With `unroll` the stages are written out, which runs faster; without, they are a
    loop, and the rates are compiled once. With `store`, no stage is recomputed within a later one,
    which pays in lanes and costs on a few scalars."""

    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    error_weights: tuple[float, ...]
    order: int
    unroll: bool = False
    store: bool = True

    @classmethod
    def of(cls, solver: "diffrax.AbstractERK") -> "RungeKutta":
        tableau, order = cast("diffrax.ButcherTableau", solver.tableau), solver.order(None)
        assert order is not None
        return cls(
            nodes=(0.0, *tableau.c.tolist()),
            rows=((), *(tuple(row.tolist()) for row in tableau.a_lower)),
            weights=tuple(tableau.b_sol.tolist()),
            error_weights=tuple(tableau.b_error.tolist()),
            order=order,
        )

    def written_out(self, *, store: bool = True) -> "RungeKutta":
        return dataclasses.replace(self, unroll=True, store=store)

    @property
    def ends_as_it_starts(self) -> bool:
        """Whether the last stage is the rate at the end, and so the next step's first."""
        return self.weights == (*self.rows[-1], 0)

    def step(
        self,
        rates: Callable[[Time, Y], Y],
        t: ArrayLike,
        y: Y,
        h: ArrayLike,
        first: Y | None = None,
        inner: Callable[[Y], Y] = lambda y: y,
    ) -> Step[Y]:
        """From `y` at time `t`, a step of length `h`. The `first` stage may be known already, and
        the states of the others pass through `inner`."""
        keep = stored if self.store else lambda tree: tree
        if self.unroll:
            stages = [keep(rates(t, y)) if first is None else first]
            for node, row in zip(self.nodes[1:], self.rows[1:], strict=True):
                rate = rates(t + node * h, keep(inner(_moved(y, h, row, stages))))
                used_once = row is self.rows[-1] and not any(self.error_weights)
                stages.append(rate if used_once else keep(rate))
        else:
            stages = self._looped(lambda node, y: keep(rates(t + node * h, keep(inner(y)))), y, h)
        error = jax.tree.map(lambda slope: h * slope, mixed(self.error_weights, stages))
        return Step(_moved(y, h, self.weights, stages), error, stages)

    def last_gap(self, stages: Sequence[Y]) -> tuple[Y, Y]:
        """How the last two stages differ, and how their states do, per unit of step.

        Where both are at one time, the ratio of the two is the step times the fastest rate of decay
        (Hairer and Wanner, Solving ODEs II, section IV.2). A higher order takes longer steps, so
        the states' gap is stretched to make the ratio that of order 5.
        """
        weights = (np.subtract(self.rows[-1], (*self.rows[-2], 0)) * (self.order / 5) ** 2).tolist()
        return mixed((-1, 1), stages[-2:]), mixed(weights, stages[:-1])

    def interpolant(self) -> tuple[tuple[float, ...], ...]:
        """For each power of the share of a step, from the first, the weights of the stages.

        They solve the order conditions at every share, to the highest order up to 4 that has a
        solution, and give the step's own end at a share of 1.
        """
        c = np.array(self.nodes)
        a = np.array([(*row, *[0] * (len(c) - len(row))) for row in self.rows])
        trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
        orders, sizes = np.array([1, 2, 3, 3, 4, 4, 4, 4]), np.array([1, 2, 3, 6, 4, 8, 12, 24])
        for order in range(min(self.order, 4), 0, -1):
            used = orders <= order
            wanted = ((orders[:, None] == np.arange(1, order + 1)) / sizes[:, None])[used]
            weights = np.linalg.lstsq(trees[used], wanted, rcond=1e-10)[0].T
            if np.allclose(trees[used] @ weights.T, wanted, atol=1e-10):
                break
        weights[-1] = self.weights - weights[:-1].sum(axis=0)
        return tuple(map(tuple, weights.tolist()))

    def _looped(self, rates: Callable[[Time, Y], Y], y: Y, h: ArrayLike) -> list[Y]:
        # What each stage adds to the sums that later stages need, the next one first.
        count = len(self.nodes)
        queue = np.array([[r[i] for r in self.rows[i + 1 :]] + [0] * i for i in range(count)])

        def stage(sums: PyTree, row: tuple[Lanes, Lanes]) -> tuple[PyTree, Y]:
            node, weights = row
            rate = rates(node, jax.tree.map(lambda y, sums: y + h * sums[0], y, sums))
            return jax.tree.map(functools.partial(shifted, weights), sums, rate), rate

        sums = jax.tree.map(lambda y: jnp.zeros((count - 1, *y.shape), y.dtype), y)
        dtype = jax.tree.leaves(y)[0].dtype
        table = jnp.array(self.nodes, dtype), jnp.array(queue, dtype)
        _, stages = jax.lax.scan(stage, sums, table)
        return [jax.tree.map(lambda k, i=i: k[i], stages) for i in range(count)]


def mixed(weights: Sequence[ArrayLike], stages: Sequence[Y]) -> Y:
    """A weighted sum of stages."""
    used = [(w, k) for w, k in zip(weights, stages, strict=True) if isinstance(w, jax.Array) or w]
    terms = [
        jax.tree.map(functools.partial(operator.mul, w), k) for w, k in used or [(0, stages[0])]
    ]
    return jax.tree.map(lambda *parts: functools.reduce(operator.add, parts), *terms)


def shifted(weights: Lanes, sums: Lanes, stage: Lanes) -> Lanes:
    """A queue of sums without its first, and with a stage added to each in these `weights`."""
    rest = jnp.pad(sums[1:], ((0, 1), *[(0, 0)] * (sums.ndim - 1)))
    return rest + weights.reshape(weights.shape + (1,) * stage.ndim) * stage


def _moved(y: Y, h: ArrayLike, weights: Sequence[float], stages: Sequence[Y]) -> Y:
    return jax.tree.map(lambda y, slope: y + h * slope, y, mixed(weights, stages))


EULER = RungeKutta((0.0,), ((),), (1.0,), (0.0,), order=1, unroll=True)
RK4 = RungeKutta(
    nodes=(0.0, 0.5, 0.5, 1.0),
    rows=((), (0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)),
    weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    error_weights=(0.0,) * 4,
    order=4,
)
