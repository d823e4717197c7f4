"""Matching the columns of the records to what the model predicts, and their units."""

import re
from collections.abc import Mapping, Sequence

from aquajax._errors import InputError, unknown
from aquajax.calibration.problem._error_laws import ErrorLaw
from aquajax.calibration.problem._options import Observing, Options
from aquajax.calibration.problem._system import Observer
from aquajax.core._model import Model, layers, model_name, nonnegative_mask, own_states, state_units
from aquajax.data._records import Records
from aquajax.data._words import listed


def without_knowns(options: Options, records: Records) -> Records:
    """The records with the columns that only give inputs or starts no longer among their values."""
    states = {state.lower() for state in options.model.states}
    starts = (column for column in options.start_columns.values() if column.lower() not in states)
    known = {*(options.inputs or {}).values(), *starts} - options.observe.keys()
    observed = [name for name in records.values if name not in known]
    return records.select(observed) if 0 < len(observed) < len(records.values) else records


def match_columns(
    model: Model, records: Records, observe: Mapping[str, Observing]
) -> dict[str, Observer]:
    """What each fitted column observes. Unless told, a column observes the state of its name."""
    if observe:
        return {column: _observer(model, column, seen) for column, seen in observe.items()}
    states = own_states(model)
    index = {s.lower(): i for i, s in enumerate(states)} | {s: i for i, s in enumerate(states)}
    found = {name: index.get(name, index.get(name.lower())) for name in records.values}
    matched: dict[str, Observer] = {name: i for name, i in found.items() if i is not None}
    if matched or len(states) == 1:
        return matched or {records.name: 0}
    raise InputError(
        f"No column ({listed(records.values)}) is named after a state of {model_name(model)} "
        f"({listed(states)}). Say what each observes with --observe COLUMN=STATE "
        "(observe={'column': 'state'} in Python)."
    )


def error_laws(options: Options, observers: Mapping[str, Observer]) -> tuple[ErrorLaw, ...]:
    """One law for each column. The default is lognormal, or normal where states can be negative."""
    given, densities = options.error, nonnegative_mask(options.model)
    chosen = dict(given) if isinstance(given, Mapping) else dict.fromkeys(observers, given)
    for name in chosen.keys() - observers.keys():
        raise unknown("fitted column", name, observers)

    def default(seen: Observer) -> str:
        positive = densities[seen] if isinstance(seen, int) else densities.all()
        return "lognormal" if positive else "normal"

    names = (chosen.get(c) or default(seen) for c, seen in observers.items())
    return tuple(ErrorLaw.named(name, options.df) for name in names)


def unit_changes(model: Model, records: Records, observers: Sequence[Observer]) -> dict[str, str]:
    """The model's declared units that the records replace, as {declared: the records'}.

    A model that takes its guesses from the data has no units of its own to keep.
    """
    pairs = [(model.time_unit, records.time_unit, "time")]
    for column, seen in zip(records.values, observers, strict=True):
        if isinstance(seen, int):
            pairs.append((state_units(model)[seen], records.units[column], ""))
    adopts = hasattr(model, "fit_guess")
    return {
        old: new or blank for old, new, blank in pairs if old and old != new and (new or adopts)
    }


def converted(unit: str, changes: Mapping[str, str]) -> str:
    """A declared unit, such as "1/day", in the records' terms."""
    if not changes:
        return unit
    pattern = "|".join(rf"(?<!\w){re.escape(old)}(?!\w)" for old in changes)
    return re.sub(pattern, lambda found: changes[found[0]], unit)


def _observer(model: Model, column: str, seen: object) -> Observer:
    base = layers(model)[-1]
    if isinstance(seen, str):
        if seen in model.states:
            return model.states.index(seen)
        if seen.startswith("_") or not callable(getattr(type(base), seen, None)):
            raise unknown("state or method", seen, model.states, model_name(model))
        return seen
    if not callable(seen) or isinstance(getattr(seen, "__self__", None), Model):
        raise InputError(
            f"Column {column!r} must observe a state's name, a method's name, or a function of "
            "(model, t, state). A bound method would not see the fitted values: give its name."
        )
    return seen
