"""What a fitted model implies: its tipping points and its harvest, with the fit's uncertainty."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Annotated

from aquajax._errors import InputError
from aquajax.cli import _options as options
from aquajax.cli._options import Text

if TYPE_CHECKING:
    from aquajax.calibration._fitted import Fit
    from aquajax.report._report import Report

_option = functools.partial(options.option, section="What the fit implies")

Thresholds = Annotated[
    Text, _option("NAME=LOW:HIGH", "Find the tipping points in this parameter, with intervals.")
]
Harvest = Annotated[
    Text, _option("EFFORT", "Find the maximum sustainable yield in this parameter, with intervals.")
]
Catch = Annotated[
    Text, _option("METHOD", "The model's method that gives the catch, if it is not named catch.")
]


@dataclasses.dataclass(frozen=True)
class Consequences:
    """The questions that are put to a fit. They are read before the time is spent on fitting."""

    span: tuple[str, float, float] | None
    effort: str | None
    catch: str | None

    @classmethod
    def read(cls, thresholds: str | None, harvest: str | None, catch: str | None) -> Consequences:
        if catch is not None and harvest is None:
            raise InputError("--catch goes with --harvest EFFORT. Give that too.")
        return cls(
            None if thresholds is None else options.span(thresholds, "--thresholds"), harvest, catch
        )

    def added_to(self, report: Report, fit: Fit, seed: int) -> Report:
        """The fit's report, led by the answers."""
        from aquajax._progress import progress

        if self.effort is not None:
            from aquajax.cli._harvest_effort import fishery_report

            terms = {"effort": [self.effort], **({"catch": self.catch} if self.catch else {})}
            part = fishery_report(fit, None, terms, None, seed)
            # Prices and schedules are for `aquajax harvest`.
            part = dataclasses.replace(part, answer=[s for s in part.answer if "--price" not in s])
            report = report.led_by(part, "harvest")
        if self.span is not None:
            from aquajax.cli._tipping_points import tipping_report

            with progress("Finding the tipping points"):
                part = tipping_report(fit, *self.span, seed)
            report = report.led_by(part, "thresholds")
        return report
