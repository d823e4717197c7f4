"""A model with things to decide step by step, something to earn, and limits to keep."""

import dataclasses
import enum
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aquajax.core._events import Event
from aquajax.core._model import Model, nonnegative_mask, with_values
from aquajax.harvest._fishery import Fishery, in_bounds
from aquajax.harvest._quantities import Limit, Quantity, Worth
from aquajax.numerics._types import Count, Flag, Number, Scalar, State, Values
from aquajax.solvers._start import full_start

Controls = Float[Array, " control"]


class Method(enum.Flag):
    """How a problem is integrated: stage by stage, perhaps `VERIFIED` by `simulate`, or as a
    `WHOLE` by `simulate` alone; and in explicit steps, unless it is `STIFF`."""

    EXPLICIT = 0
    STIFF = enum.auto()
    VERIFIED = enum.auto()
    WHOLE = enum.auto()


@final
class ControlProblem(eqx.Module):
    """Earn the most from the time `begin` on, for as long as `horizon`, keeping every margin at
    zero or above.

    That time is cut evenly into stages, and `lower` and `upper` are `(stages, controls)`. The
    controls are the parameters `varied`, then the fractions `removed` from states as each stage
    begins, then the amounts `stocked` into states as the first one does. `limits` are imposed
    `checks` times in each stage, and `targets` at the end.

    A model with memory may start earlier, `since`. Until `begin`, the parameters in `past` then
    follow those functions of time, and a model with noise takes at most `earlier_steps`.
    """

    model: Model
    y0: Values
    horizon: Values
    discount: Values
    lower: Values
    upper: Values
    profit: Fishery | Quantity | None
    worth: Worth
    limits: tuple[Limit, ...]
    targets: tuple[Limit, ...]
    events: tuple[Event, ...]
    checks: int = eqx.field(static=True)
    varied: tuple[str, ...] = eqx.field(static=True)
    removed: tuple[str, ...] = eqx.field(static=True, default=())
    stocked: tuple[str, ...] = eqx.field(static=True, default=())
    stocking_price: tuple[Number, ...] = ()
    begin: Values = eqx.field(default_factory=lambda: np.zeros(()))
    since: Values | None = None
    earlier_steps: int = eqx.field(static=True, default=0)
    past: dict[str, Callable[[Scalar], Scalar]] = eqx.field(default_factory=dict)
    method: Method = eqx.field(static=True, default=Method.EXPLICIT)

    @property
    def start(self) -> State:
        return full_start(self.model, self.y0, self.begin if self.since is None else self.since)

    @property
    def stages(self) -> int:
        return len(self.lower)

    @property
    def separable(self) -> bool:
        """Whether each stage is integrated on its own."""
        return Method.WHOLE not in self.method

    def by(self, method: Method) -> "ControlProblem":
        return dataclasses.replace(self, method=method)

    @property
    def weights(self) -> Float[Array, " stage"]:
        """How much each stage counts, as its discount factor tells."""
        return self._discounted(self.edge(jnp.arange(self.stages)))

    def edge(self, stage: Count | int) -> Scalar:
        """The time at which a stage begins."""
        return jnp.asarray(self.begin + stage * (self.horizon / self.stages))

    def controls(self, stage: Count, fractions: Controls) -> Controls:
        """The controls that lie these fractions of the way from the lower bounds to the upper."""
        low, high = jnp.asarray(self.lower)[stage], jnp.asarray(self.upper)[stage]
        return low + fractions * (high - low)

    def under(self, controls: Controls) -> Model:
        return with_values(self.model, {name: controls[i] for i, name in enumerate(self.varied)})

    def enter(self, t: Scalar, state: State, controls: Controls) -> tuple[State, Scalar]:
        """The state after what is done at once as a stage begins, and the reward for that."""
        reward, decided = jnp.zeros(()), iter(controls[len(self.varied) :])
        shares = {name: next(decided) for name in self.removed}
        amounts = {name: next(decided) for name in self.stocked}
        named = list(enumerate(self.model.states))
        if shares:
            left = jnp.stack([state[i] * (1 - shares.get(name, 0)) for i, name in named])
            reward += self._sale(t, state, controls) - self._sale(t, left, controls)
            state = left
        if amounts:
            state = jnp.stack([state[i] + amounts.get(name, 0) for i, name in named])
            reward -= sum(p * a for p, a in zip(self.stocking_price, amounts.values(), strict=True))
        return state, reward

    def earning(self, model: Model, t: Scalar, state: State) -> Scalar:
        """The rate at which present value accrues, at the controls that `model` holds."""
        return self._discounted(t) * (0.0 if self.profit is None else self.profit(model, t, state))

    def margins(self, t: Scalar, state: State, controls: Controls) -> list[Scalar]:
        """What must not be negative along the way. They are of order one."""
        return self._margins(self.limits, t, state, controls)

    def finish(self, state: State, controls: Controls) -> tuple[Scalar, list[Scalar]]:
        """The reward for the final state, and what must not be negative there."""
        end = self.edge(self.stages)
        return self._sale(end, state, controls), self._margins(self.targets, end, state, controls)

    def weighing(self, price: Float[Array, " catch"]) -> "ControlProblem":
        """The problem of a fishery whose rewards are just its catches, times `price`."""
        assert isinstance(self.profit, Fishery)
        weighed = dataclasses.replace(self.profit, price=price, cost=0 * self.profit.cost)
        return dataclasses.replace(self, profit=weighed, worth=Worth(), discount=0 * self.discount)

    def valid(self) -> Flag:
        """The checks that could not be made earlier on traced values."""
        start = self.start
        tests = [
            jnp.isfinite(start) & ~(nonnegative_mask(self.model) & (start < 0)),
            jnp.isfinite(self.upper - self.lower) & (self.lower <= self.upper),
            jnp.isfinite(self.horizon + self.discount) & (self.horizon > 0) & (self.discount >= 0),
            in_bounds(self.model),
            self.profit.valid() if isinstance(self.profit, Fishery) else True,
        ]
        return jnp.all(jnp.stack([jnp.all(test) for test in tests]))

    def _discounted(self, t: Array) -> Array:
        return jnp.exp(self.discount * (self.begin - t))

    def _sale(self, t: Scalar, state: State, controls: Controls) -> Scalar:
        return self._discounted(t) * self.worth(self.under(controls), t, state)

    def _margins(
        self, limits: tuple[Limit, ...], t: Scalar, state: State, controls: Controls
    ) -> list[Scalar]:
        model = self.under(controls)
        return [limit.margin(model, t, state, (self.begin, self.start)) for limit in limits]
