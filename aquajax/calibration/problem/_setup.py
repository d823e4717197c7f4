"""From a user's options and records to a problem that is ready to solve."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.calibration.problem._conditions import (
    Farm,
    beginnings,
    farm_of,
    is_timed,
    start_columns,
)
from aquajax.calibration.problem._crossings import crossing_forms
from aquajax.calibration.problem._error_laws import ErrorLaw
from aquajax.calibration.problem._free_parameters import Unknowns, choose_unknowns, start_names
from aquajax.calibration.problem._inputs import input_columns, unused_columns
from aquajax.calibration.problem._layout import Layout
from aquajax.calibration.problem._matching import (
    error_laws,
    match_columns,
    unit_changes,
    without_knowns,
)
from aquajax.calibration.problem._networks import MOST_DIRECT, weights_of
from aquajax.calibration.problem._observations import Observations
from aquajax.calibration.problem._options import Options
from aquajax.calibration.problem._problem import Problem
from aquajax.calibration.problem._scale_guesses import choose_scales
from aquajax.calibration.problem._scales import Scales
from aquajax.calibration.problem._system import Observer, Route, System, same_change
from aquajax.core._batch import batch_size
from aquajax.core._checks import plain
from aquajax.core._closed_form import has_closed_form
from aquajax.core._fractional import Fractional
from aquajax.core._lags import lags_of, refuse_lags, with_chains
from aquajax.core._model import Model, check_model, model_name, state_index
from aquajax.core._outside import notice_changes
from aquajax.core._start import check_coverage
from aquajax.core._stochastic import Stochastic
from aquajax.data._records import Records
from aquajax.data._words import counted, listed
from aquajax.numerics._types import Floats

_FRACTIONAL_STEPS = 1000
_LARGEST = 1e60


class TooFewPoints(InputError):
    """There are not more observations than unknowns."""


def build_problem(options: Options, records: Records) -> Problem:
    """Check that the options suit the model and the records, and lay out the unknowns."""
    model, records = options.model, without_knowns(options, records)
    check_model(model)
    notice_changes(options.observe)
    if batch_size(model) is not None:
        raise InputError("The model is a batch. Fit one model, with one value for each parameter.")
    matched = match_columns(model, records, options.observe)
    ignored = [name for name in records.values if name not in matched]
    records = _usable(records.select(list(matched)))
    observers, laws = tuple(matched.values()), error_laws(options, matched)
    records._require_positive([name for name, law in zip(matched, laws, strict=True) if law.log])
    data = Observations.of(records, laws, options.weighted)

    named = {*(options.free or ()), *options.fixed}
    settled = {state for name, state in start_names(model).items() if name in named}
    settled |= {model.states[seen] for seen in observers if isinstance(seen, int)}
    inputs, columns = input_columns(options, records), start_columns(options, records, settled)
    begun = beginnings(options, records, columns)
    start, end = float(begun.times.min()), float(data.time.max())
    if end == start:
        raise TooFewPoints(f"Every observation is at time {start:g}. A fit needs several times.")
    check_coverage(model, np.array([start, end]))
    # An observation that gives a start is no evidence for it.
    at_start = data.time == begun.times[data.pond]
    data = data.without(np.outer(at_start, [name in columns.values() for name in matched]))

    units = unit_changes(model, records, observers)
    unknowns = choose_unknowns(options, data, observers, units, inputs, begun.values)
    farm = farm_of(options, records, inputs, begun, unknowns.y0)
    slots = [slot for slot in unknowns.slots if slot.role != "noise"]
    if records.treatments is None and any(slot.pooling == "treatment" for slot in slots):
        raise InputError('Pooling by "treatment" needs records with a treatment column.')
    layout = Layout(slots, records.ponds, records.treatments)
    _check_enough(layout, data, model)
    fixed = jax.tree.map(_in_float64, unknowns.model)
    system = _system(
        options,
        dataclasses.replace(unknowns, model=with_chains(fixed)),
        farm,
        data,
        observers,
        laws,
    )
    scales = choose_scales(options, records, data, unknowns, system, layout, end - start)
    _check_names(options, unknowns, scales)
    _check_zero_start(unknowns, data, observers, start)
    notes = [*unknowns.notes, *farm.notes, *[f"Not fitted: {listed(ignored)}."] * bool(ignored)]
    if censored := int(np.count_nonzero(data.sides)):
        notes.append(f"{counted(censored, 'value')} beyond a limit of detection count as censored.")
    warnings = [*farm.warnings, *unused_columns(options, records, inputs)]
    for name, last in options.trained.items():
        if last < (size := weights_of(model, name).size):
            notes.append(f"The {size:,} weights of {name!r} were trained by Optax.")
            warnings.append(
                f"Intervals, draws and bands vary only the last {last} of the {size:,} weights of "
                f"{name!r}, so they may be too narrow, above all away from the data. For doubt in "
                f"every weight, use a network of at most {MOST_DIRECT}."
            )
    return Problem(
        options, records, fixed, system, farm, data, layout, scales, tuple(notes), tuple(warnings)
    )


def _usable(records: Records) -> Records:
    """The records without rows in which nothing that is fitted was observed."""
    for name, column in {**records.values, records.time_name: records.time}.items():
        largest = np.abs(column[np.isfinite(column)]).max(initial=0)
        if not np.isfinite(column).any():
            raise InputError(f"Column {name!r} has no values. Leave it out of the fit.")
        if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
            raise InputError(
                f"Column {name!r} reaches {largest:g}, but a fit takes sizes from "
                f"{1 / _LARGEST:g} to {_LARGEST:g}. Change its unit."
            )
    return records.subset(np.isfinite(list(records.values.values())).any(axis=0))


def _in_float64(leaf: object) -> object:
    leaf = plain(leaf, "The model of a fit")
    return np.asarray(leaf, np.float64)[()] if eqx.is_inexact_array(leaf) else leaf


def _system(
    options: Options,
    unknowns: Unknowns,
    farm: Farm,
    data: Observations,
    observers: tuple[Observer, ...],
    laws: tuple[ErrorLaw, ...],
) -> System:
    events = {id(event): event for pond in farm.ponds for event in pond.events}.values()
    changes: list = []
    for event in events:
        for state in (*event.add, *event.remove):
            state_index(options.model, state)
        if (
            is_timed(event)
            and event.change
            and not any(same_change(event.change, c) for c in changes)
        ):
            changes.append(event.change)
    route = _route(options, unknowns.model, data, farm)
    plain = not (events or farm.inputs or route or options.solver)
    return System(
        model=unknowns.model,
        sizes=_sizes(unknowns, data, observers),
        changes=tuple(changes) if any(map(is_timed, events)) else None,
        triggers=crossing_forms(pond.events for pond in farm.ponds),
        targets=unknowns.targets,
        inputs=farm.inputs,
        observers=observers,
        laws=laws,
        censored=bool(data.sides.any()),
        closed_form=plain and has_closed_form(type(options.model)),
        route=route,
        stiff=bool(options.solver == "stiff"),
    )


def _sizes(unknowns: Unknowns, data: Observations, observers: Sequence[Observer]) -> Floats:
    sizes = np.zeros(len(unknowns.model.states))
    sizes[: unknowns.y0.size] = np.abs(unknowns.y0)
    for q, state in enumerate(observers):
        if isinstance(state, int):
            sizes[state] = np.nanmean(np.abs(data.values[..., q]))
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1)


def _route(options: Options, model: Model, data: Observations, farm: Farm) -> Route | None:
    dt, fractional = options.dt, isinstance(model, Fractional)
    if not (fractional or lags_of(model)) and options.solver in (None, "stiff") and dt is None:
        return None
    if isinstance(model, Stochastic):
        refuse_lags(model, "A fit with process noise")
        raise InputError("A stochastic model is fitted by a filter. Leave out solver= and dt=.")
    if dt is None and not fractional:
        return Route(options.solver, None, None)
    start, *others = {pond.start_time for pond in farm.ponds}
    if others:
        raise InputError("Fixed steps need all ponds to start at one time. Count from each start.")
    dt = dt or float(data.time.max() - start) / _FRACTIONAL_STEPS
    return Route(options.solver, dt, tuple(np.union1d(data.time, start).tolist()))


def _check_names(options: Options, unknowns: Unknowns, scales: Scales) -> None:
    starts = {state: name for name, state in start_names(unknowns.model).items()}
    free = [starts[t.source] if t.role == "start" else t.source for t in unknowns.targets]
    others = [scale.name for scale in scales.entries if scale.kind != "noise"]
    for name in options.fixed.keys() - {*unknowns.model.parameters, *starts.values(), *others}:
        known = [*starts.values(), *unknowns.model.parameters, *others]
        raise unknown("parameter to fix", name, known, model_name(unknowns.model))
    for name in (options.bounds.keys() | options.priors.keys()) - {*free, *others}:
        raise unknown("free parameter", name, [*free, *others], model_name(unknowns.model))


def _check_enough(layout: Layout, data: Observations, model: Model) -> None:
    needed = ~layout.random & ~layout.priors.given
    if data.n <= needed.sum():
        raise TooFewPoints(
            f"Too few points: {counted(data.n, 'observation')} cannot fix the "
            f"{counted(int(needed.sum()), 'unknown')} of {model_name(model)} and the size of the "
            "errors. Add observations, fix some parameters, or choose a simpler model."
        )
    own = needed[layout.shared :].sum() // len(layout.ponds)
    short = np.array(layout.ponds)[np.bincount(data.pond, data.seen.sum(axis=1)) < own]
    if short.size:
        raise TooFewPoints(
            f"Too few points in pond {listed(short)} to fit {own} parameters separately. Use "
            "partial pooling, in which a pond borrows from the others."
        )


def _check_zero_start(
    unknowns: Unknowns, data: Observations, observers: Sequence[Observer], start: float
) -> None:
    fitted = {target.source for target in unknowns.targets if target.role == "start"}
    for q, index in enumerate(observers):
        if isinstance(index, int) and index < unknowns.y0.size and unknowns.y0[index] == 0:
            state, (_, time, values) = unknowns.model.states[index], data.series(q)
            first = values[time == start]
            if state not in fitted and first.size and first.mean() > 0.2 * np.abs(values).max():
                raise InputError(
                    f"{state} is fixed at 0 at time {start:g}, where it was observed to be "
                    f"{first.mean():g}. Say when it was 0 with --start-time (start_time= in "
                    "Python)."
                )
