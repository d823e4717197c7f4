"""Observations in long form: what `read` returns and what a fit takes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from aquajax._errors import InputError, unknown
from aquajax._result import Result, labelled
from aquajax.data import _arrays, _roles
from aquajax.data._course import Course, starts_occasion, through_time
from aquajax.data._words import counted, listed, option, rows_text

if TYPE_CHECKING:
    import pandas as pd

ONLY_POND = "all"
_PER_ROW = ("time", "pond", "count", "rows")
_BY_NAME = ("values", "extras", "censored", "_limits")
_ACCOUNT = ("Time:", "Day 0", "Ponds:", "Crops:", "Value", "Censored:", "Inputs:", "Rows:")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Records(Result):
    """Observations, one row per pond and time (or per fish), sorted by pond and then by time.

    Make one with `aquajax.read` or `Records.from_arrays`. `records["name"]` gives any column.

    Attributes:
        time: The time of each row, in `time_unit`.
        values: The observed quantities by name, NaN where one is missing.
        pond: Each row's index into `ponds`.
        ponds: The ponds' names, as text. Records without ponds have one, named "all".
        rows: Each row's number in its source, for messages.
        time_name: What the source calls the time.
        time_unit: "day", "year", or "" where the source does not say.
        units: The unit of each of `values` and `extras`, "" where the source does not say.
        kinds: "weight", "length" or "" for each of `values`.
        count: How many fish were weighed for each row (NaN where unknown), or None.
        treatments: The treatment of each of `ponds`, or None.
        extras: The source's other numeric columns, such as catch or temperature.
        roles: The name in `extras` of each column that was recognised, by its role: "feed",
            "fish" (the number alive), "deaths", "stocked_fish", "harvest", "harvested_fish",
            "temperature", "oxygen", "salinity", "ph", "catch", "effort", "area" or "volume".
        amounts: The `extras` that are amounts for the period that ends at their row, as feed is.
            The others are levels.
        censored: For those of `values` that have cells such as "<0.5": -1 in each row where the
            truth is below the value, +1 where it is above, and 0 elsewhere.
        unweighed: The rows that have `extras` but no observed value, as records with the same
            `ponds`, or None. They give inputs between weighings, and after the last.
        stocked: The date (ISO 8601) of each pond's time 0, or None.
        source: The name of the file.
        left_out: The source's rows that were not used, by reason.
        missing: How many of the source's cells for `values` were blank, "NA" or the like.
        notes: Sentences that say how the source was read.
        warnings: Sentences about what may be wrong in it.
    """

    time: np.ndarray
    values: Mapping[str, np.ndarray]
    pond: np.ndarray
    ponds: tuple[str, ...]
    rows: np.ndarray
    time_name: str = "time"
    time_unit: str = ""
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    kinds: Mapping[str, str] = dataclasses.field(default_factory=dict)
    count: np.ndarray | None = None
    treatments: tuple[str, ...] | None = None
    extras: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)
    amounts: tuple[str, ...] = ()
    censored: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    unweighed: Records | None = None
    stocked: tuple[str, ...] | None = None
    source: str = "arrays"
    left_out: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    missing: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _limits: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # Of `extras`.
    _inputs: tuple[str, ...] = ()  # The file's path, so that no output replaces it.

    def __post_init__(self) -> None:
        sides = {
            name: _frozen(column)
            for name, column in (*self._limits.items(), *self.censored.items())
        }
        settled: dict[str, object] = {
            **{name: _frozen(getattr(self, name)) for name in _PER_ROW},
            "values": {name: _frozen(column) for name, column in self.values.items()},
            "extras": {name: _frozen(column) for name, column in self.extras.items()},
            "censored": {name: column for name, column in sides.items() if name in self.values},
            "_limits": {name: column for name, column in sides.items() if name in self.extras},
            "roles": {role: name for role, name in self.roles.items() if name in self.extras},
            "amounts": tuple(name for name in self.amounts if name in self.extras),
            "left_out": {reason: _frozen(rows) for reason, rows in self.left_out.items()},
            "units": {name: self.units.get(name, "") for name in (*self.values, *self.extras)},
            "kinds": {name: self.kinds.get(name, "") for name in self.values},
        }
        for name, value in settled.items():
            frozen = MappingProxyType(value) if isinstance(value, dict) else value
            object.__setattr__(self, name, frozen)

    @classmethod
    def from_arrays(
        cls,
        time: ArrayLike,
        values: ArrayLike | Mapping[str, ArrayLike],
        *,
        group: ArrayLike | None = None,
        count: ArrayLike | None = None,
        treatment: ArrayLike | None = None,
        extras: Mapping[str, ArrayLike] | None = None,
        time_unit: str = "",
        units: Mapping[str, str] | None = None,
        roles: Mapping[str, str] | None = None,
        amounts: Sequence[str] | None = None,
        censored: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> Records:
        """Records from arrays with one entry per row. No unit is converted.

        `values` is one array, which is named "value", or arrays by name with NaN where missing.
        `group` and `treatment` are labels. Rows are numbered from 1 in the order given.
        `roles` and `amounts` are recognised from the names of `extras`, unless they are given.
        """
        times = _arrays.numbers("time", time)
        size, rows = len(times), np.arange(1, len(times) + 1)
        if np.isnan(times).any():
            raise InputError(f"time is NaN in {rows_text(rows[np.isnan(times)])}. Give every time.")
        named = values if isinstance(values, Mapping) else {"value": values}
        observed = {str(k): _arrays.numbers(k, column, size) for k, column in named.items()}
        if all(np.isnan(column).all() for column in observed.values()):
            raise InputError("values holds no numbers. Give at least one observation.")
        counts = None if count is None else _arrays.numbers("count", count, size)
        if counts is not None and (none := rows[counts <= 0]).size:
            raise InputError(f"count must be positive, and is not in {rows_text(none)}.")
        labels = None if treatment is None else _arrays.labels("treatment", treatment, size)
        names = _arrays.labels("group", group, size) if group is not None else labels
        pond, ponds = _arrays.index_ponds(np.full(size, ONLY_POND) if names is None else names)
        if censored is not None and not isinstance(censored, Mapping):
            censored = dict.fromkeys(observed, censored)
        _refuse_unknown("value", censored or (), observed)
        records = cls(
            time=times,
            values=observed,
            pond=pond,
            ponds=ponds,
            rows=rows,
            count=counts,
            extras={str(k): _arrays.numbers(k, v, size) for k, v in (extras or {}).items()},
            censored={k: _arrays.censoring(k, v, size) for k, v in (censored or {}).items()},
            treatments=None if labels is None else _arrays.treatments(labels, pond, ponds),
            time_unit=time_unit,
            units=units or {},
        )
        return records._with_roles(roles, amounts)._sorted()

    def _with_roles(
        self, roles: Mapping[str, str] | None = None, amounts: Sequence[str] | None = None
    ) -> Records:
        """The records with roles and amounts: those given, and those that the names show."""
        amounts = [amounts] if isinstance(amounts, str) else amounts
        _refuse_unknown("role", roles or (), _roles.ROLES)
        _refuse_unknown("extra", [*(roles or {}).values(), *(amounts or ())], self.extras)
        found, implied = _roles.recognise({name: self.units[name] for name in self.extras})
        found = {r: n for r, n in found.items() if n not in (roles or {}).values()}
        found |= roles or {}
        amounts = _roles.amounts_among(found) if amounts is None else tuple(amounts)
        units = {**self.units, **implied}
        return dataclasses.replace(self, roles=found, amounts=amounts, units=units)

    def _take(self, rows: np.ndarray) -> Records:
        """These rows, in this order, with the ponds numbered as they were."""
        if np.array_equal(np.arange(len(self))[rows], np.arange(len(self))):
            return self
        per_row = {k: v[rows] for k in _PER_ROW if (v := getattr(self, k)) is not None}
        named = {k: {name: v[rows] for name, v in getattr(self, k).items()} for k in _BY_NAME}
        return dataclasses.replace(self, **per_row, **named)  # type: ignore[arg-type]

    def _sorted(self) -> Records:
        """The rows by pond, time and then value."""
        return self._take(np.lexsort((next(iter(self.values.values())), self.time, self.pond)))

    def _course(self, name: str) -> Course:
        """A role or one of `extras` through time, from weighed and unweighed rows together.

        A role comes in its standard unit.
        """
        column = self.roles.get(name, name)
        _refuse_unknown("input", [column], dict.fromkeys([*self.roles, *self.extras]))
        parts = [self] if self.unweighed is None else [self, self.unweighed]
        columns = zip(*((p.pond, p.time, p.extras[column]) for p in parts), strict=True)
        rows = Course(*map(np.concatenate, columns))
        weighed = np.arange(len(rows.time)) < len(self)
        course = through_time(rows, weighed, is_amount=column in self.amounts)
        if name not in self.roles:
            return course
        return course._replace(
            values=_roles.in_standard_unit(name, course.values, self.units[column])
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, name: str) -> np.ndarray:
        columns = {self.time_name: self.time, **self.extras, **self.values}
        if name not in columns:
            raise unknown("column", name, columns, self.source)
        return columns[name]

    @property
    def name(self) -> str:
        """The name of the one observed quantity. It is an error if there are several."""
        if len(self.values) > 1:
            raise InputError(
                f"{self.source} holds several quantities: {listed(self.values)}. "
                f"Say which one is meant with {option('value', 'COLUMN')}, or, if each column is "
                f"a pond, give {option('layout', 'ponds')}."
            )
        return next(iter(self.values))

    @property
    def value(self) -> np.ndarray:
        """The one observed quantity."""
        return self.values[self.name]

    @property
    def unit(self) -> str:
        """The unit of the one observed quantity."""
        return self.units[self.name]

    @property
    def _rows_used(self) -> int:
        """How many of the source's rows gave records. A row of a wide table gives several."""
        return int(np.count_nonzero(np.bincount(self.rows)))

    def subset(self, keep: ArrayLike) -> Records:
        """The rows that a boolean mask or an index array picks. Ponds left empty are dropped.

        A row that is dropped from between others moves to `unweighed` if there are `amounts`, so
        that each amount still covers its own period.
        """
        try:
            picked = np.sort(np.arange(len(self))[np.asarray(keep)], axis=None)
        except IndexError as error:
            raise InputError(
                f"Pick rows by a mask of {len(self)} booleans, or by indices below {len(self)}."
            ) from error
        if not picked.size:
            raise InputError("The subset has no rows. Keep at least one.")
        kept = np.unique(self.pond[picked])
        subset = self._take(picked)._with_ponds(kept)
        rest = self._unweighed_beside(picked)
        if rest is None or not (stays := np.isin(rest.pond, kept)).any():
            return dataclasses.replace(subset, unweighed=None)
        return dataclasses.replace(subset, unweighed=rest._take(stays)._with_ponds(kept))

    def _with_ponds(self, kept: np.ndarray) -> Records:
        """The same rows, among only these ponds."""

        def per_pond(labels: tuple[str, ...] | None) -> tuple[str, ...] | None:
            return None if labels is None else tuple(labels[i] for i in kept)

        return dataclasses.replace(
            self,
            pond=np.searchsorted(kept, self.pond),
            ponds=tuple(self.ponds[i] for i in kept),
            treatments=per_pond(self.treatments),
            stocked=per_pond(self.stocked),
        )

    def _unweighed_beside(self, picked: np.ndarray) -> Records | None:
        """`unweighed`, and the rows not picked whose amounts a later row must not take over."""
        if not self.amounts:
            return self.unweighed
        old = self.unweighed or self._take(picked[:0])
        last = np.full(len(self.ponds), -np.inf)
        np.maximum.at(last, np.r_[self.pond[picked], old.pond], np.r_[self.time[picked], old.time])
        moves = self.time < last[self.pond]
        # One row stands for all the fish of a sample.
        is_new = starts_occasion(self.pond, self.time)
        sample = np.cumsum(is_new)
        moves &= is_new & ~np.isin(sample, sample[picked])
        new = self._take(moves)
        return dataclasses.replace(
            new,
            time=np.r_[old.time, new.time],
            pond=np.r_[old.pond, new.pond],
            rows=np.r_[old.rows, new.rows],
            values=dict.fromkeys(self.values, np.full(len(old) + len(new), np.nan)),
            extras={name: np.r_[old.extras[name], new.extras[name]] for name in self.extras},
            count=None,
            censored={},
            _limits={},
            unweighed=None,
        )._sorted()

    def select(self, names: str | Sequence[str]) -> Records:
        """The same rows with only these columns as observed quantities; the rest are `extras`."""
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise InputError("Select at least one column.")
        values = {name: self[name] for name in names}
        extras = {k: v for k, v in {**self.values, **self.extras}.items() if k not in values}
        rest = None if self.unweighed is None else self.unweighed.select(names)
        return dataclasses.replace(self, values=values, extras=extras, unweighed=rest)

    def _require_positive(self, names: Sequence[str]) -> None:
        """Refuse, by row, zero or negative values, which lognormal errors cannot describe."""
        for name in names:
            bad = self[name] <= 0
            if bad.any():
                raise InputError(
                    f"{self.source}: {name!r} is zero or negative in {rows_text(self.rows[bad])}, "
                    "which lognormal errors cannot describe. Correct or blank those cells, or use "
                    '--error normal (error="normal" in Python).'
                )

    def summary(self) -> str:
        """What the records hold, and how their source was read."""
        quantities = ", ".join(self.label(name) for name in self.values)
        ponds = "" if self.ponds == (ONLY_POND,) else f" from {counted(len(self.ponds), 'pond')}"
        span = f"{self.time.min():.6g} to {self.time.max():.6g}"
        held = (
            f"{self.source}: {counted(len(self), 'record')} of {quantities}{ponds}, "
            f"{self.label(self.time_name)} {span}."
        )
        return "\n".join([held, *self.notes])

    @property
    def _account(self) -> tuple[str, ...]:
        """The few `notes` that say what was taken for time, pond and value, and what left out."""
        return tuple(note for start in _ACCOUNT for note in self.notes if note.startswith(start))

    def label(self, name: str) -> str:
        """A column's name with its unit, for a heading or an axis."""
        unit = self.time_unit if name == self.time_name else self.units.get(name, "")
        return labelled(name, "" if unit == name else unit)

    def to_dataframe(self) -> pd.DataFrame:
        """One line per record, with units in the headings. A censored value is like "<0.5"."""
        import pandas as pd

        table: dict[str, ArrayLike] = {}
        if self.ponds != (ONLY_POND,):
            table["pond"] = np.array(self.ponds, dtype=object)[self.pond]
        if self.treatments is not None:
            table["treatment"] = np.array(self.treatments, dtype=object)[self.pond]
        for name in (self.time_name, *self.values, *self.extras):
            table[self.label(name)] = self[name]
        for name, sides in self.censored.items():
            marked = (
                f"{'<>'[s > 0]}{v!r}" if s else v
                for s, v in zip(sides.tolist(), self[name].tolist(), strict=True)
            )
            table[self.label(name)] = np.array(list(marked), dtype=object)
        if self.count is not None:
            table["fish weighed"] = self.count
        return pd.DataFrame(table)

    def __reduce__(self) -> tuple[object, ...]:
        # Read-only mappings cannot be pickled or copied as they are.
        fields = {k: dict(v) if isinstance(v, Mapping) else v for k, v in vars(self).items()}
        return functools.partial(Records, **fields), ()  # type: ignore[arg-type]


def _refuse_unknown(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


def _frozen(array: np.ndarray | None) -> np.ndarray | None:
    is_own = isinstance(array, np.ndarray) and array.base is None and not array.flags.writeable
    if array is None or is_own:
        return array
    array = np.array(array)
    array.flags.writeable = False
    return array
