"""`aquajax fit`"""

import dataclasses
from typing import Annotated

from aquajax.cli import _options as options
from aquajax.cli._consequences import Catch, Consequences, Harvest, Thresholds
from aquajax.cli._fitting import FitRequest, takes_fit
from aquajax.cli._options import Number, Text, option


@takes_fit
def command(
    request: FitRequest,
    level: Annotated[
        Number, option(None, "The probability of the intervals; by default 0.95.")
    ] = None,
    intervals: Annotated[
        Text, option("METHOD", "wald, profile, bootstrap or nuts, for every parameter.")
    ] = None,
    thresholds: Thresholds = None,
    harvest: Harvest = None,
    catch: Catch = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Fit a growth curve or any model to records, and say how far to trust it."""
    import aquajax as aj
    from aquajax._errors import unknown
    from aquajax._progress import progress
    from aquajax.calibration.problem._options import checked_level
    from aquajax.cli._fit_report import fit_report
    from aquajax.cli._lengths import Spelling
    from aquajax.report._deliver import deliver

    methods = ("wald", "profile", "bootstrap", "nuts")
    if intervals not in (None, *methods):
        raise unknown("method of intervals", intervals, methods)
    asked = Consequences.read(thresholds, harvest, catch)
    aj.setup()
    level = None if level is None else checked_level(level)
    fit = request.fit()
    fit = fit if level in (None, fit.level) else dataclasses.replace(fit, level=level)
    estimates, method, warnings = dict(fit.parameters), [], []
    if intervals == "wald":
        estimates |= fit.wald()
    elif intervals is not None:
        with progress(f"Finding {intervals} intervals", logged=True):
            if intervals == "profile":
                found = fit.profile()
            else:
                run = fit.bootstrap if intervals == "bootstrap" else fit.posterior
                found = run(key=request.seed)  # type: ignore[assignment]
        estimates |= {name: e for name, e in found.parameters.items() if name in estimates}
        method, warnings = [found.summary()], list(getattr(found, "warnings", ()))
    report = fit_report(fit, estimates, files=out is not None and not request.saved)
    spelled = Spelling.of(fit)
    report = report.extended(method=map(spelled, method), warnings=map(spelled, warnings))
    report = dataclasses.replace(report, inputs=request.inputs, seed=request.seed)
    deliver(asked.added_to(report, fit, request.seed), out, json)
