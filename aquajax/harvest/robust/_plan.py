"""The result of optimising effort under uncertainty."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, final

import numpy as np

from aquajax._errors import InputError
from aquajax._result import Result
from aquajax._wording import with_unit
from aquajax.analysis._labels import Labels
from aquajax.harvest.robust._risk import Score
from aquajax.numerics._types import Numbers

if TYPE_CHECKING:
    import pandas as pd

QUANTILES = (0.05, 0.5, 0.95)


@final
@dataclasses.dataclass(frozen=True, repr=False)
class RobustPlan(Result):
    """The best `rule` found under uncertainty, scored on `paths` fresh paths.

    `scores` holds a `Score` for the rule under its name, for the "best constant" effort, which is
    `constant`, and for the "noise-free plan". `efforts` and `stocks` are the 5, 50 and 95 %
    quantiles over paths, by step, of each effort and of the state in `watched` that it takes from.

    A schedule is in `effort`. A feedback rule sets each effort, as a step begins, to
    `intercept + slope * stock` within its bounds: see `effort_at`.
    """

    rule: str
    ts: np.ndarray
    efforts: np.ndarray
    stocks: np.ndarray
    intercept: np.ndarray | None
    slope: np.ndarray | None
    low: np.ndarray
    high: np.ndarray
    constant: np.ndarray
    scores: Mapping[str, Score]
    tail: float
    _maximised: str
    _collapse: tuple[str, ...]
    paths: int
    names: tuple[str, ...]
    watched: tuple[str, ...]
    _labels: Labels
    warnings: tuple[str, ...]

    @property
    def score(self) -> Score:
        """The score of the optimised rule."""
        return self.scores[self.rule]

    @property
    def value(self) -> float:
        """The mean present value on the fresh paths."""
        return self.score.mean

    @property
    def effort(self) -> np.ndarray:
        """The schedule: `(steps,)`, or `(steps, efforts)` where there are several."""
        if self.rule == "feedback":
            raise InputError("A feedback rule has no fixed schedule. Use effort_at(stock).")
        return self.efforts[1, :, 0] if len(self.names) == 1 else self.efforts[1]

    def effort_at(self, stock: Numbers) -> np.ndarray:
        """A feedback rule's effort at this level of the stock; with several, the last axis."""
        if self.intercept is None or self.slope is None:
            raise InputError(f"A {self.rule} does not follow the stock. Read .effort.")
        parts = self.intercept, self.slope, self.low, self.high
        intercept, slope, low, high = (p[0] if len(self.names) == 1 else p for p in parts)
        return np.clip(intercept + slope * np.asarray(stock), low, high)

    def summary(self) -> str:
        """The decision, its score, and how the simpler plans compare, a line for each."""
        score = self.score
        words = [self._decision(j) for j in range(len(self.names))]
        words.append(
            f"On {self.paths:,} fresh paths its mean present value is {score.mean:.5g} (standard "
            f"error {score.mean_stderr:.2g}), and the worst {100 * self.tail:g} % of them average "
            f"{score.cvar:.5g} ({score.cvar_stderr:.2g})."
        )
        if self._collapse:
            words.append(
                f"The chance that {' or '.join(self._collapse)} is {score.collapse:.1%} "
                f"({score.collapse_stderr:.1%})."
            )
        for name, other in self.scores.items():
            if name != self.rule:
                side = "less" if other.shortfall >= 0 else "more"
                risk = f", and collapses {other.collapse:.1%} of the time" * bool(self._collapse)
                words.append(
                    f"By {self._maximised}, the {name} earns {abs(other.shortfall):.4g} "
                    f"({other.shortfall_stderr:.2g}) {side}{risk}."
                )
        return "\n".join(words)

    def _decision(self, j: int) -> str:
        name, stock, course = self.names[j], self.watched[j], self.efforts[1, :, j]
        if self.intercept is None or self.slope is None or self.slope[j] == 0:
            if np.ptp(course) <= 1e-12 * np.abs(course).max():
                return f"Hold {self._labels.setting(name, course[0], 5)}."
            return (
                f"Follow the schedule: {self._labels.setting(name, course[0], 4)} at first, "
                f"{course[len(course) // 2]:.4g} halfway, and {course[-1]:.4g} at the end."
            )
        closed, full = (
            (end[j] - self.intercept[j]) / self.slope[j] for end in (self.low, self.high)
        )
        unit = self._labels.units[self._labels.index(stock)]
        least = (
            f"{self.low[j]:.4g} while {stock} is below {with_unit(f'{closed:.4g}', unit)}"
            if closed > 0
            else f"{self.intercept[j]:.4g} when {stock} is zero"
        )
        return (
            f"As each step begins, set {name} by the stock: {least}, rising in a straight line to "
            f"{self.high[j]:.4g} at {with_unit(f'{full:.4g}', unit)}."
        )

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each plan, with its scores on the fresh paths."""
        import pandas as pd

        rows = [{"plan": name} | dataclasses.asdict(score) for name, score in self.scores.items()]
        table = pd.DataFrame(rows)
        return table if self._collapse else table.drop(columns=["collapse", "collapse_stderr"])

    def by_step(self) -> pd.DataFrame:
        """A row for each step, with quantiles of the efforts in it and the stocks as it begins."""
        import pandas as pd

        columns = {"from": self.ts[:-1], "to": self.ts[1:]}
        units = dict.fromkeys(columns, self._labels.time_unit)
        for j, (name, stock) in enumerate(zip(self.names, self.watched, strict=True)):
            for i, q in enumerate(QUANTILES):
                label = f"{name}, {100 * q:g} %" if self.rule == "feedback" else name
                columns[label], units[label] = self.efforts[i, :, j], self._labels.unit(name)
            for i, q in enumerate(QUANTILES):
                label = f"{stock}, {100 * q:g} %"
                columns[label] = self.stocks[i, :-1, j]
                units[label] = self._labels.units[self._labels.states.index(stock)]
        table = pd.DataFrame(columns)
        table.attrs["units"] = units
        return table
