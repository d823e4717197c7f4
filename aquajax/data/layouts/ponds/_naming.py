"""The name of each row's pond, from as many columns as it takes to tell the ponds apart."""

from __future__ import annotations

import numpy as np

from aquajax.data._options import Log, Options
from aquajax.data.files._table import Table
from aquajax.data.layouts._grouping import combined
from aquajax.data.layouts.columns._plan import Plan
from aquajax.data.layouts.ponds import _identity
from aquajax.data.layouts.ponds._labels import joined, label_codes, read_labels, section_titles
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._cells import factorize
from aquajax.data.values._column import Column
from aquajax.data.values._headings import LABELS, Role


class Naming:
    """The ponds of a table's rows.

    Attributes:
        names: Each row's pond, "" where it has none, or None if the rows name none.
        treatment: Each row's treatment, or None.
        is_doubted: Whether some unused column may tell the ponds apart further.
    """

    def __init__(self, table: Table, plan: Plan, options: Options, log: Log) -> None:
        self.table, self.plan, self.options, self.log = table, plan, options, log
        self.treatment = read_labels(plan.treatment, table, log) if plan.treatment else None
        self.names = self._read_names()
        self.is_doubted = False
        self._coded: np.ndarray | None = None
        self._codes = np.zeros(len(table.rows), dtype=int)

    @property
    def names_crops(self) -> bool:
        """Whether a column says which crop each row belongs to."""
        varied = [c for c in self.plan.headed(Role.BATCH) if c.codes.max() > 0]
        return any(c.heading.has(known.CROP) for c in (*self.plan.groups, *varied))

    def codes(self) -> np.ndarray:
        """A number for each row's pond, however its name is spelled."""
        if self.names is not self._coded and self.names is not None:
            self._coded, self._codes = self.names, label_codes(self.names)
        return self._codes

    def finest_codes(self) -> np.ndarray:
        """A number for each combination of the labels that could tell ponds apart."""
        columns = [*self.plan.headed(*LABELS), self.plan.treatment, self.plan.stocking]
        return combined(self.codes(), *(self._carried(column) for column in columns if column))

    def _carried(self, column: Column) -> np.ndarray:
        if not column.absent.any():
            return column.codes
        return label_codes(read_labels(column, self.table, Log()))

    def tell_apart(self, time: np.ndarray, live: np.ndarray, is_survey: bool) -> None:
        """Check that a name means one pond: on one farm, in one crop and under one treatment."""
        plan, guessed = self.plan, not self.options.group
        if guessed and self.names is not None:
            for column in plan.headed(*LABELS):
                if _identity.divides(column, self.codes(), time, live):
                    self._add_to_names(column)
        if plan.groups and self.treatment is not None and self.names is not None:
            self.names = self._nested(self.names, self.treatment, time, live)
        if guessed and plan.layout != "ponds" and not is_survey:
            self._look_for_ponds(time, live)

    def _add_to_names(self, column: Column) -> None:
        """A farm leads the names, and anything else follows them."""
        labels, names = read_labels(column, self.table, self.log), self.names
        leads = column.heading.has(known.PLACE)
        if names is not None:
            both = joined([labels, names] if leads else [names, labels])
            labels = np.where(labels == "", names, both)
        self.names = labels
        self.plan.groups.insert(0 if leads else len(self.plan.groups), *self.plan.take([column]))

    def _look_for_ponds(self, time: np.ndarray, live: np.ndarray) -> None:
        """Several rows for a pond at one time may be fish, or ponds that another column names."""
        plan, pond, is_unnamed = self.plan, self.codes(), self.names is None
        column = _identity.unnamed_ponds(plan.others, pond, time, live, is_unnamed)
        if column is None:
            if is_unnamed and (empty := [c for c in plan.others if c.role is Role.POND]):
                self.log.warnings.append(
                    f"Column {empty[0]} is empty, so all rows were taken as one pond."
                )
            return
        by_treatment = plan.treatment is not None and not plan.groups
        if by_treatment and _identity.is_nested(column.codes[live], pond[live]):
            self.names = None
        elif is_unnamed or column.heading.words != ("year",):
            self.is_doubted = True
            named = [*plan.groups, column] if plan.groups or not by_treatment else [column]
            self.log.warnings.append(
                "Several values at one time were taken as fish of one pond. If column "
                f"{column} tells ponds apart, give {' '.join(f'--group {c}' for c in named)} "
                "(group= in Python)."
            )
            return
        self._add_to_names(column)

    def _nested(
        self, names: np.ndarray, treatment: np.ndarray, time: np.ndarray, live: np.ndarray
    ) -> np.ndarray:
        """The names, led by their treatments where each treatment has its own "Tank 1"."""
        told = live & (treatment != "")
        pond, label = self.codes()[told], label_codes(treatment)[told]
        if not _identity.share_names(pond, label, time[told]):
            return names
        self.log.notes.append("The same names recur under each treatment, as different ponds.")
        return joined([treatment, names])

    def _read_names(self) -> np.ndarray | None:
        if self.plan.groups:
            return joined([read_labels(c, self.table, self.log) for c in self.plan.groups])
        if self.options.group:
            return None
        titles = section_titles(self.table, self.log)
        column = self.plan.treatment
        if titles is not None or self.treatment is None or column is None:
            return titles
        # A diet's number alone would pass for a pond's.
        codes, names = factorize(self.treatment)
        words = column.heading.words
        own = known.TREATMENT.intersection(words) if len(words) != 1 else ()
        lead = min(own, default=column.name)
        names = [f"{lead} {name}" if name.isdecimal() else name for name in names]
        return np.array(names, dtype=object)[codes]
