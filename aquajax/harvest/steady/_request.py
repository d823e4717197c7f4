"""Checking a request for a steady harvest."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from aquajax._errors import InputError
from aquajax.analysis._system import (
    Held,
    System,
    autonomous,
    checked_guess,
    checked_interval,
    first_centre,
    has_mixed_orders,
)
from aquajax.analysis._system import single as single_model
from aquajax.analysis.equilibria._conserved import holding, holding_for, may_conserve
from aquajax.core._model import Model, parameter
from aquajax.harvest._fishery import Fishery, Names, effort_bounds
from aquajax.harvest._quantities import Measure, single
from aquajax.harvest.steady._grid_search import MAX_SETTINGS
from aquajax.harvest.steady._problem import Goal, SteadyProblem
from aquajax.numerics._host import namespace
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Number, Numbers, Start, Values

MAX_STATES = 40

Intervals = Mapping[str, Numbers]


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that every steady harvest takes, as the user gave them."""

    model: Model
    task: str
    effort: Names | None
    catch: str | Measure | None
    min_effort: Numbers
    max_effort: Numbers | None
    state: Start

    def problem(
        self,
        price: Numbers,
        cost: Numbers,
        *,
        discount: Number = 0.0,
        vary: Intervals | None = None,
        margin: Number | None = None,
        guarded: str | None = None,
    ) -> SteadyProblem:
        model = self._steady_model()
        fishery = Fishery.of(model, self.effort, self.catch, price, cost)
        names, low, high = self._choices(model, fishery.efforts, vary)
        if margin is None and guarded is not None:
            raise InputError("hopf_parameter needs a margin. Give one, as in hopf_margin=0.2.")
        if margin is not None:
            if System.of(model).kernels:
                raise InputError(
                    "hopf_margin does not take a model with lags(). Find the thresholds of effort "
                    "with hopf, and give them as min_effort and max_effort."
                )
            guarded = parameter(model, guarded or names[0]).name
        problem = SteadyProblem(
            model=model,
            fishery=fishery,
            low=low,
            high=high,
            discount=single(discount, "discount", 0),
            margin=None if margin is None else single(margin, "hopf_margin", 0, 0.99),
            guess=first_centre(model) if self.state is None else checked_guess(model, self.state),
            names=names,
            guarded=guarded,
            goal=np.asarray(goal := Goal.__members__.get(self.task, Goal.mey)),
            maximising=goal <= Goal.mey,
            scan_sizes=self.state is None,
        )
        held = self._totals(problem)
        return dataclasses.replace(problem, held=held, scan_sizes=self.state is None and not held)

    def _totals(self, problem: SteadyProblem) -> Held | None:
        """What the model conserves at every setting, held at its totals for the start."""
        model, low, high = problem.model, problem.low, problem.high
        system, xp = System.of(model, *problem.names), namespace(low, high)
        settings = low + xp.minimum(high - low, 1e6) * np.array([1e-8, 1e-4, 0.9])[:, None]
        start = None if self.state is None else problem.guess
        if not is_traced((system, settings, start)):
            return holding_for(system, settings, None if start is None else np.asarray(start)).held
        if not may_conserve(system) or start is None and model.default_start is None:
            return None
        return holding(system, settings, checked_guess(model, self.state)).held

    def _steady_model(self) -> Model:
        model = autonomous(self.model, self.task)
        single_model(model, self.task, "Map it over the batch with jax.vmap.")
        if len(model.states) > MAX_STATES:
            raise InputError(
                f"The model has {len(model.states)} states; {self.task} takes at most "
                f"{MAX_STATES}. Use fewer, such as fewer stages of delay."
            )
        if has_mixed_orders(model):
            raise InputError(
                f"{self.task} does not support this Fractional model. A steady harvest needs one "
                "order for every state, and no delay."
            )
        return model

    def _choices(
        self, model: Model, efforts: tuple[str, ...], vary: Intervals | None
    ) -> tuple[tuple[str, ...], Values, Values]:
        """The names of the parameters to choose, and their lower and upper bounds."""
        if not isinstance(vary, Mapping | None) or set(vary or ()) & set(efforts):
            raise InputError(
                "Give vary as {name: (lower, upper)}, for parameters besides the effort."
            )
        names, most = (*efforts, *(vary or ())), MAX_SETTINGS if self.task in ("msy", "mey") else 1
        if len(names) > most:
            raise InputError(
                f"{self.task} chooses at most {most} at a time, not {', '.join(names)}. Name "
                "fewer with effort=; the others keep the model's values. optimal_effort takes more."
            )
        low, high = effort_bounds(model, efforts, self.min_effort, self.max_effort)
        pairs = [checked_interval(model, name, pair) for name, pair in (vary or {}).items()]
        for name, pair in zip(vary or (), pairs, strict=True):
            for end in () if is_traced(pair) else pair:
                model.replace(**{name: end})
        xp = namespace(low, high, *pairs)
        bounds = xp.concatenate([xp.stack([low, high], axis=1), *(pair[None] for pair in pairs)])
        return names, bounds[:, 0], bounds[:, 1]
