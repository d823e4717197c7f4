"""A fishery at rest: what it yields at each setting of its efforts, and whether that lasts."""

import dataclasses
import enum
import functools
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.analysis._sliding import THIN, mixture
from aquajax.analysis._system import Held, System, origins
from aquajax.analysis.equilibria._linearisation import departures, linearised, lineariser
from aquajax.analysis.equilibria._stability import modes
from aquajax.core._lags import at_rest
from aquajax.core._model import Model, nonnegative_mask, parameter, vector_field, with_values
from aquajax.harvest._fishery import Fishery
from aquajax.harvest.steady._pseudo_transient import TRACE, relax
from aquajax.numerics._field import Field
from aquajax.numerics._types import Flag, Matrix, Number, Scalar, State, Values

_SHIFTS = np.array([0, -1, -0.5, 0.5, 1])


class Goal(enum.IntEnum):
    """What is sought. The first two maximise the rent, which for `msy` is the catch."""

    msy = 0
    mey = 1
    open_access = 2
    golden_rule = 3


class Rest(NamedTuple):
    """Equilibria, as `(..., states)`, with whether each was found and is stable."""

    state: Array
    found: Array
    stable: Array


@final
class SteadyProblem(eqx.Module):
    """A choice of `settings`, the efforts and then any further parameters in `names`.

    A setting is sustainable if its equilibrium is stable, and stays so while the parameter
    `guarded` is off by up to the share `margin`. `goal` is a `Goal`, held as a number so that
    the two that are `maximising` share a compiled program, as do the other two. `high` is infinite
    for an effort with no bound. `held` has the totals that the model conserves.
    """

    model: Model
    fishery: Fishery
    low: Values
    high: Values
    discount: Values
    margin: Values | None
    guess: Values
    goal: Values
    maximising: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    guarded: str | None = eqx.field(static=True)
    scan_sizes: bool = eqx.field(static=True)
    held: Held | None = None

    @property
    def shifts(self) -> Array:
        """The relative changes of the guarded parameter at which stability is checked."""
        return jnp.zeros(1) if self.margin is None else jnp.asarray(self.margin * _SHIFTS)

    @property
    def moved(self) -> tuple[str, ...]:
        """The parameters that are chosen, and after them the guarded one if it is another."""
        if self.guarded is None or self.guarded in self.names:
            return self.names
        return (*self.names, self.guarded)

    @property
    def system(self) -> System:
        return dataclasses.replace(System.of(self.model, *self.moved), held=self.held)

    def values(self, settings: Array, shift: Number = 0.0) -> Array:
        """The values of the system's parameters, with the guarded one shifted."""
        names = self.moved
        if len(names) > len(self.names):
            settings = jnp.append(settings, parameter(self.model, names[-1]).value)
        return settings * (1 + shift * np.array([name == self.guarded for name in names]))

    def at(self, settings: Array) -> Model:
        return with_values(self.model, {name: settings[i] for i, name in enumerate(self.names)})

    @eqx.filter_jit
    def rates(self, state: Array, settings: Array, shift: Number = 0.0) -> Array:
        return self.system.rates(state, self.values(settings, shift))

    @eqx.filter_jit
    def slopes(self, state: State, settings: Array) -> tuple[Matrix, Matrix]:
        """Those of the rates, in the state and in the settings."""
        return jax.jacfwd(self.rates, (0, 1))(state, settings)

    def impatience(self, state: State, settings: Array) -> Matrix:
        """What discounting takes from the Jacobian in the costate's equation."""
        system, values = self.system, self.values(settings)
        matrix = jnp.diag(self.discount ** system.orders(values))
        if not system.kernels:
            return matrix
        linear = linearised(system, jnp.concatenate([state, values]))
        return (
            matrix
            - linear.by_lag
            * departures(linear.kernels, linear.delays, jnp.asarray(self.discount))
            @ linear.sources
        )

    @eqx.filter_jit
    def rent(self, state: State, settings: Array) -> Scalar:
        return self.fishery.rent(self.at(settings), self.catches(state, settings))

    @eqx.filter_jit
    def catches(self, state: Array, settings: Array) -> Array:
        """Where a switch holds the state, they mix those of its two sides as the rates do."""
        model, size = self.at(settings), len(state)
        plain = jnp.stack(self.fishery.catch.listed(model, 0.0, state))
        if self.system.layer is None:
            return plain

        def with_catches(given: tuple[Model, Fishery], t: Scalar, y: State) -> tuple[State]:
            (model, fishery), own = given, y[:size]
            rates = vector_field(model, t, own, at_rest(model, own))
            return (jnp.append(rates, jnp.stack(fishery.catch.listed(model, t, own))),)

        both = jnp.append(state, 0 * plain)
        field = Field.read(with_catches, (model, self.fishery), both)
        mixed = mixture(field, both, jnp.abs(both) + (both == 0), THIN)
        return jnp.where(mixed.sliding.any(), mixed.rate[size:], plain)

    def incentive(self, state: Array, settings: Array) -> Array:
        """What draws in more effort: the rent under open access, and otherwise the gain in
        present value, with the stock at its shadow price."""
        by_state, by_effort = jax.grad(self.rent, (0, 1))(state, settings)
        rent = jnp.where(settings[0] == 0, by_effort[0], self.rent(state, settings))
        jacobian, response = self.slopes(state, settings)
        matrix = (self.impatience(state, settings) - jacobian).T
        gain = by_effort[0] + jnp.linalg.solve(matrix, by_state) @ response[:, 0]
        return jnp.where(self.goal == Goal.open_access, rent, gain)

    def rests(self, settings: Array, start: Array, sizes: Array, lags: bool = False) -> Rest:
        """The equilibria for `settings`, `(lanes, names)`, as `(lanes, shifts, states)`.

        `start` and `sizes` are of the own states, one for all lanes or a row for each. Their
        stability allows for the model's `lags` only if asked to.
        """
        count, shifts = len(settings), self.shifts
        values = jax.vmap(lambda s: jax.vmap(lambda shift: self.values(s, shift))(shifts))(settings)
        values = values.reshape(count * len(shifts), -1)
        start, sizes = (
            jnp.repeat(jnp.broadcast_to(a, (count, a.shape[-1])), len(shifts), axis=0).T
            for a in (start, sizes)
        )
        root = relax(self.system.undelayed(), values.T, start, sizes)
        source = origins(self.model)
        judge = jax.vmap(functools.partial(self.stable, lags=lags), (1, 0, 1))
        stable = judge(root.state[source], values, sizes[source])
        rest = Rest(root.state[source].T, root.converged, root.converged & stable)
        return jax.tree.map(lambda a: a.reshape(count, len(shifts), *a.shape[1:]), rest)

    def stable(self, state: State, values: Array, sizes: State, lags: bool) -> Flag:
        # The slope at a trace stands in for that at zero, which may be undefined.
        state = jnp.where(nonnegative_mask(self.model) & (state == 0), TRACE * sizes, state)
        linear = lineariser(self.system)(jnp.append(state, values)[:, None])
        return modes(linear if lags else dataclasses.replace(linear, kernels=())).stable[0]
