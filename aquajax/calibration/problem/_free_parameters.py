"""Which numbers of a model are fitted, within what bounds, and from what first guess."""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping
from typing import final

import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.calibration.problem._layout import POOLINGS, Slot
from aquajax.calibration.problem._matching import converted
from aquajax.calibration.problem._networks import last_layer, network_names, untrained, weights_of
from aquajax.calibration.problem._observations import Observations
from aquajax.calibration.problem._options import Options
from aquajax.calibration.problem._priors import LogNormal, Normal
from aquajax.calibration.problem._system import Observer, Role, Target
from aquajax.calibration.problem._transform import inside
from aquajax.core._checks import finite, plain
from aquajax.core._model import (
    Model,
    model_name,
    nonnegative_mask,
    own_states,
    parameter_table,
    state_index,
    state_units,
)
from aquajax.core._start import checked_start
from aquajax.core._stochastic import drift
from aquajax.numerics._types import Floats

NETWORK_PRIOR = Normal(0, 3)


@final
@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The model and start with their fixed values in place, and the rest as slots."""

    model: Model
    y0: Floats
    targets: tuple[Target, ...]
    slots: tuple[Slot, ...]
    notes: tuple[str, ...]


def start_names(model: Model) -> dict[str, str]:
    """The state behind each start's name: `W0` for W, or `W_start` if that name is taken."""
    taken = parameter_table(model)
    return {f"{s}_start" if f"{s}0" in taken else f"{s}0": s for s in own_states(model)}


def noise_names(model: Model) -> list[str]:
    """The parameters that give the strength of a stochastic model's noise."""
    own = parameter_table(drift(model))
    return [name for name in parameter_table(model) if name not in own and "sigma" in name]


def choose_unknowns(
    options: Options,
    data: Observations,
    observers: tuple[Observer, ...],
    units: Mapping[str, str],
    inputs: Collection[str],
    known: Mapping[str, Floats],
) -> Unknowns:
    """Settle as either fixed or a slot every parameter that is not among the `inputs`, and every
    start that is not `known` for each pond. Noise strengths come last."""
    model, starts = options.model, start_names(options.model)
    model = model.replace(**{n: v for n, v in options.fixed.items() if n in model.parameters})
    given = _given_starts(model, options, starts, known)
    defaults = dict(zip(own_states(model), model.default_start or (), strict=False))
    seen = {model.states[i]: q for q, i in enumerate(observers) if isinstance(i, int)}
    guesses = _data_guesses(model, data, seen, starts)
    free = [name for name in _free_names(model, options, starts) if name not in inputs]
    for name in (name for name in free if starts.get(name) in known):
        raise InputError(f"{name!r} is both free and given by a column. Leave it out of one.")
    free += [
        name
        for name, state in starts.items()
        if name not in free and state not in given and (state in seen or state not in defaults)
    ]
    y0 = {s: given.get(s, guesses.get(n, defaults.get(s, 1.0))) for n, s in starts.items()}

    chooser = _Chooser(model, options, units, several=len(data.lasts) > 1)
    chosen = [
        chooser.start(name, starts[name], y0[starts[name]]) for name in starts if name in free
    ]
    for name in sorted(free, key=lambda name: name in noise_names(model)):
        if name in model.parameters:
            chosen.append(chooser.parameter(name, guesses.get(name)))
        elif name not in starts:
            chosen.append(chooser.network(name))
    slots = tuple(slot for _, part in chosen for slot in part)
    if all(slot.role == "noise" for slot in slots):
        raise InputError("Nothing is left to fit. Name at least one parameter or start in free=.")
    if isinstance(options.pooling, Mapping):
        for name in options.pooling.keys() - set(free):
            raise unknown("free parameter in pooling=", name, free)
    notes = tuple(
        f"{state} is not observed, and starts at the model's default, {y0[state]:g}."
        for name, state in starts.items()
        if name not in free and state not in given
    )
    targets = tuple(target for target, part in chosen if part)
    return Unknowns(model, np.array(list(y0.values()), dtype=float), targets, slots, notes)


def _free_names(model: Model, options: Options, starts: Mapping[str, str]) -> list[str]:
    usual = [*parameter_table(drift(model)), *noise_names(model), *network_names(model)]
    if options.free is None:
        return [name for name in usual if name not in options.fixed]
    for name in options.free:
        if name not in (*usual, *starts):
            raise unknown("parameter or start", name, (*usual, *starts), model_name(model))
        if name in options.fixed:
            raise InputError(f"{name!r} is both free and fixed. Leave it out of one.")
    return list(options.free)


def _given_starts(
    model: Model, options: Options, starts: Mapping[str, str], known: Mapping[str, Floats]
) -> dict[str, float]:
    states, y0 = own_states(model), options.y0
    if y0 is not None and not isinstance(y0, Mapping):
        y0 = dict(zip(model.states, checked_start(model, y0), strict=False))
    given = dict(y0 or {}) | {state: np.median(values) for state, values in known.items()}
    given |= {starts[n]: v for n, v in options.fixed.items() if n in starts}
    for state, value in given.items():
        if state_index(model, state) >= len(states):
            raise InputError(f"A fit starts {state!r} from the delay's past=. Leave it out of y0.")
        if np.ndim(finite(plain(value, "The y0 of a fit"), f"The start of {state!r}")):
            raise InputError(
                f"Give one start for {state!r}. To let it differ by pond, name a column or fit it."
            )
    checked_start(model, dict.fromkeys(states, 0.0) | given)
    return {state: float(value) for state, value in given.items()}


def _data_guesses(
    model: Model, data: Observations, seen: Mapping[str, int], starts: Mapping[str, str]
) -> dict[str, float]:
    """Each observed start from its first observations, and what the model's `fit_guess` gives."""
    guesses, series = {}, {state: data.series(q)[1:] for state, q in seen.items()}
    for name, state in starts.items():
        if state in series:
            time, values = series[state]
            first = float(np.median(values[time == time.min()]))
            density = nonnegative_mask(model)[state_index(model, state)]
            guesses[name] = first if first > 0 or not density else 1e-2 * np.abs(values).max()
    if hasattr(model, "fit_guess") and series:
        guesses |= model.fit_guess(series)
    return guesses


@final
@dataclasses.dataclass(frozen=True)
class _Chooser:
    model: Model
    options: Options
    units: Mapping[str, str]
    several: bool

    def start(self, name: str, state: str, value: float) -> tuple[Target, list[Slot]]:
        index = state_index(self.model, state)
        bounds = (0 if nonnegative_mask(self.model)[index] else -math.inf, math.inf)
        slot = self._slot(name, name, "start", state_units(self.model)[index], bounds, value)
        return Target("start", state, (), (0,)), [slot]

    def parameter(self, name: str, guess: float | None) -> tuple[Target, list[Slot]]:
        entry = parameter_table(self.model)[name]
        value = np.asarray(entry.value if guess is None else guess)
        role: Role = "noise" if name in noise_names(self.model) else "parameter"
        # A state that was given no noise keeps none.
        entries = np.flatnonzero(value) if role == "noise" and value.ndim else np.arange(value.size)
        names = list(self._entry_names(name, value.shape, entry.ndim))
        slots = [
            self._slot(names[i], name, role, entry.unit, entry.bounds, value.flat[i])
            for i in entries
        ]
        return Target(role, name, value.shape, tuple(entries.tolist())), slots

    def network(self, name: str) -> tuple[Target, list[Slot]]:
        weights = weights_of(self.model, name)
        last = last_layer(self.model, name) if name in untrained(self.options) else weights.size
        first = weights.size - self.options.trained.get(name, last)
        prior, bounds = self.options.priors.get(name, NETWORK_PRIOR), (-math.inf, math.inf)
        if not isinstance(prior, Normal):
            raise InputError(f"The weights of {name!r} can be negative. Give them a Normal prior.")
        slots = [
            Slot(f"{name}[{i}]", "network", "", bounds, weight, "shared", prior)
            for i, weight in enumerate(weights[first:], first)
        ]
        return Target("network", name, (), tuple(range(first, weights.size))), slots

    def _entry_names(self, name: str, shape: tuple[int, ...], ndim: int | None) -> Iterator[str]:
        states = own_states(self.model)
        by_state = ndim is None and shape == (len(states),)
        for index in np.ndindex(shape):
            yield "_".join([name, *([states[index[0]]] if by_state else map(str, index))])

    def _slot(
        self,
        name: str,
        source: str,
        role: Role,
        unit: str,
        bounds: tuple[float, float],
        value: float,
    ) -> Slot:
        low, high = self.options.bounds.get(source, bounds)
        prior = self.options.priors.get(source)
        low, high = (
            max(low, bounds[0], 0 if isinstance(prior, LogNormal) else low),
            min(high, bounds[1]),
        )
        if not low < high:
            raise InputError(
                f"The bounds or prior of {source!r} leave no room within the model's own bounds, "
                f"[{bounds[0]:g}, {bounds[1]:g}]. Widen them."
            )
        guess, unit = inside(float(value), low, high), converted(unit, self.units)
        return Slot(name, role, unit, (low, high), guess, self._pooling(source, role), prior)

    def _pooling(self, name: str, role: Role) -> str:
        given = self.options.pooling
        pooling = given.get(name, "shared") if isinstance(given, Mapping) else given or "partial"
        if pooling not in POOLINGS:
            raise unknown("pooling", pooling, POOLINGS)
        if role == "noise" and isinstance(given, Mapping) and pooling != "shared":
            raise InputError(f"The noise strength {name!r} is shared by all ponds. Leave it out.")
        return pooling if self.several and role != "noise" else "shared"
