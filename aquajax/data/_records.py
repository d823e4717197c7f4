"""Observations in long form: what `read` returns and what a fit takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aquajax._errors import InputError, unknown
from aquajax._result import Result, labelled
from aquajax.data._words import counted, listed, option, rows_text

if TYPE_CHECKING:
    import pandas as pd

ONLY_POND = "all"
_PER_ROW = ("time", "pond", "count", "rows")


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
    stocked: tuple[str, ...] | None = None
    source: str = "arrays"
    left_out: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    missing: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _inputs: tuple[str, ...] = ()  # The file's path, so that no output replaces it.

    def __post_init__(self) -> None:
        settled: dict[str, Any] = {
            **{name: _frozen(getattr(self, name)) for name in _PER_ROW},
            "values": {name: _frozen(column) for name, column in self.values.items()},
            "extras": {name: _frozen(column) for name, column in self.extras.items()},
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
    ) -> Records:
        """Records from arrays with one entry per row. No unit is converted.

        `values` is one array, which is named "value", or arrays by name with NaN where missing.
        `group` and `treatment` are labels. Rows are numbered from 1 in the order given.
        """
        from aquajax.data._arrays import from_arrays

        return from_arrays(time, values, group, count, treatment, extras, time_unit, units)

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
        """The rows that a boolean mask or an index array picks. Ponds left empty are dropped."""
        try:
            picked = np.sort(np.arange(len(self))[np.asarray(keep)], axis=None)
        except IndexError as error:
            raise InputError(
                f"Pick rows by a mask of {len(self)} booleans, or by indices below {len(self)}."
            ) from error
        if not picked.size:
            raise InputError("The subset has no rows. Keep at least one.")
        kept, pond = np.unique(self.pond[picked], return_inverse=True)

        def per_pond(labels: tuple[str, ...] | None) -> Any:
            return None if labels is None else tuple(labels[i] for i in kept)

        return dataclasses.replace(
            self,
            time=self.time[picked],
            values={name: column[picked] for name, column in self.values.items()},
            extras={name: column[picked] for name, column in self.extras.items()},
            count=None if self.count is None else self.count[picked],
            rows=self.rows[picked],
            pond=pond,
            ponds=per_pond(self.ponds),
            treatments=per_pond(self.treatments),
            stocked=per_pond(self.stocked),
        )

    def select(self, names: str | Sequence[str]) -> Records:
        """The same rows with only these columns as observed quantities; the rest are `extras`."""
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise InputError("Select at least one column.")
        values = {name: self[name] for name in names}
        extras = {k: v for k, v in {**self.values, **self.extras}.items() if k not in values}
        return dataclasses.replace(self, values=values, extras=extras)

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

    def label(self, name: str) -> str:
        """A column's name with its unit, for a heading or an axis."""
        unit = self.time_unit if name == self.time_name else self.units.get(name, "")
        return labelled(name, "" if unit == name else unit)

    def to_dataframe(self) -> pd.DataFrame:
        """One line per record, with units in the headings."""
        import pandas as pd

        table: dict[str, Any] = {}
        if self.ponds != (ONLY_POND,):
            table["pond"] = np.array(self.ponds, dtype=object)[self.pond]
        if self.treatments is not None:
            table["treatment"] = np.array(self.treatments, dtype=object)[self.pond]
        for name in (self.time_name, *self.values, *self.extras):
            table[self.label(name)] = self[name]
        if self.count is not None:
            table["fish weighed"] = self.count
        return pd.DataFrame(table)

    def __reduce__(self) -> tuple[Any, ...]:
        # Read-only mappings cannot be pickled or copied as they are.
        fields = {k: dict(v) if isinstance(v, Mapping) else v for k, v in vars(self).items()}
        return _rebuild, (fields,)


def _rebuild(fields: dict[str, Any]) -> Records:
    return Records(**fields)


def _frozen(array: np.ndarray | None) -> np.ndarray | None:
    if array is None:
        return None
    array = np.array(array)
    array.flags.writeable = False
    return array
