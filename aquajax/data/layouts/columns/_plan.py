"""The part that each column of a table plays."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

from aquajax.data.values._column import Column
from aquajax.data.values._headings import Role


@dataclasses.dataclass(frozen=True)
class Period:
    """The columns of a table whose rows are periods. One of the first three is enough.

    `opening` has the column for the start of each that is for the end, such as the fish alive.
    """

    start: Column | None
    end: Column | None
    length: Column | None
    opening: dict[Column, Column]


@dataclasses.dataclass
class Plan:
    """The part of each column.

    Attributes:
        others: The columns with no part, from which parts are handed out.
        layout: One of `LAYOUTS`.
        times: The columns that could be the time, which must agree.
        groups: The columns that together name a pond.
        clock: The column of times of day that goes with one of dates.
        units: The column that gives each value's unit.
    """

    others: list[Column]
    layout: str = "long"
    times: list[Column] = dataclasses.field(default_factory=list)
    clock: Column | None = None
    stocking: Column | None = None
    period: Period | None = None
    groups: list[Column] = dataclasses.field(default_factory=list)
    treatment: Column | None = None
    values: list[Column] = dataclasses.field(default_factory=list)
    units: Column | None = None
    count: Column | None = None

    @property
    def is_wide(self) -> bool:
        """Whether the value columns all hold one quantity."""
        return self.layout in ("ponds", "weighings", "fish", "periods")

    def take(self, columns: Iterable[Column | None]) -> list[Column]:
        """Remove these columns from `others`, and return them."""
        taken = dict.fromkeys(column for column in columns if column is not None)
        self.others = [column for column in self.others if column not in taken]
        return list(taken)

    def headed(self, *roles: Role, holds: Sequence[str] | None = None) -> list[Column]:
        """The `others` with these roles, which hold these kinds of cell or else anything."""
        found = [c for c in self.others if c.role in roles]
        return [c for c in found if (c.holds in holds if holds else c.holds != "nothing")]
