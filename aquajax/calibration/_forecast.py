"""`forecast` and `backtest`: from a farm's records, or from a fit."""

from collections.abc import Callable, Sequence

from aquajax._errors import InputError
from aquajax._progress import progress as shown
from aquajax.calibration._fitted import Fit
from aquajax.calibration.farm._backtest import farm_backtest
from aquajax.calibration.farm._fitted import FarmFit
from aquajax.calibration.farm._forecast import farm_fit, farm_forecast
from aquajax.calibration.forecast._backtest import checked_cutoffs, fit_backtest
from aquajax.calibration.forecast._forecast import fit_forecast
from aquajax.calibration.forecast._request import Request
from aquajax.calibration.forecast._result import Forecast
from aquajax.calibration.forecast._scores import Backtest
from aquajax.calibration.problem._options import checked_level, number
from aquajax.core._checks import generator
from aquajax.data._records import Records
from aquajax.numerics._types import Numbers, Seed


def forecast(
    fit: Fit | Records,
    times: Numbers | None = None,
    *,
    market: float | None = None,
    ponds: str | Sequence[str] | None = None,
    new_pond: bool = False,
    level: float = 0.9,
    paths: int | None = None,
    key: Seed = None,
    progress: Callable[[int, int], None] | None = None,
) -> Forecast:
    """Forecast each pond from its latest observations, with a prediction band.

    Given records of weights or lengths, it learns the farm's own growth from all of them, with
    the season, feed, numbers and temperature where they are known. Rows without a weight are the
    plan. Given a fit, it uses that model, with process noise added.

    - `times`: on the records' clock; by default, round times some way ahead. A pond gets those
      after its last observation.
    - `market`: a value of the first observed quantity, whose time of reaching is wanted.
    - `ponds`: which to forecast; by default all. From dated records and without `times`, crops
      that are finished are left out.
    - `new_pond`: forecast instead a pond like these that is yet to be stocked.
    - `paths`, `key`: the number of paths for each pond, by default up to 1,000, and their seed.
      The bands from records need no paths, and are the same for every seed.
    - `progress`: called with the number of ponds done and their total.
    """
    market = None if market is None else number(market, "The market size", 1e-300)
    request = Request(times, market, ponds, new_pond, checked_level(level), paths, progress)
    random = generator(key)
    if not isinstance(fit, Records):
        return fit_forecast(_checked(fit), request, random)
    with shown("Learning the farm's growth"):
        return farm_forecast(_sizes(fit), request)


def backtest(
    fit: Fit | Records,
    cutoffs: Numbers | None = None,
    *,
    level: float = 0.9,
    paths: int | None = None,
    key: Seed = None,
    progress: Callable[[int, int], None] | None = None,
) -> Backtest:
    """Refit the model afresh on the data up to each cutoff, and forecast later rows.

    For a fit, the default cutoffs are up to four times in the later half of the records. The model
    is the fit's own: if it was chosen by AICc, that choice has seen the later rows. For records,
    the default is the `backtest` that comes with their forecast.
    """
    level = checked_level(level)
    if not isinstance(fit, Records | FarmFit):
        return fit_backtest(_checked(fit), cutoffs, level, paths, generator(key), progress)
    records = _sizes(fit if isinstance(fit, Records) else fit.records)
    times = None if cutoffs is None else checked_cutoffs(records.time, cutoffs)
    learned = (farm_fit(records, level) if isinstance(fit, Records) else fit)._learned
    return farm_backtest(records, learned, times, level, fed=False, progress=progress)


def suits_farm(records: Records) -> bool:
    """Whether the records are of one weight or length, as the farm's model needs."""
    return len(records.values) == 1 and records.kinds[records.name] in ("weight", "length")


def _sizes(records: Records) -> Records:
    """The records with one quantity, which among several is their only weight."""
    weights = [name for name, kind in records.kinds.items() if kind == "weight"]
    return records.select(weights if len(weights) == 1 else records.name)


def _checked(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(
            "Expected records from aquajax.read, or the result of aquajax.fit or load_fit, not "
            f"{fit!r:.60}."
        )
    return fit
