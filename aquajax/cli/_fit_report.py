"""What the commands say and show of a fit."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from aquajax._result import Result, labelled
from aquajax._wording import with_unit
from aquajax.calibration._fitted import Fit
from aquajax.calibration.saved._writing import fit_as_json
from aquajax.calibration.uncertainty._diagnostics import rounded
from aquajax.calibration.uncertainty._profile import estimates_frame
from aquajax.calibration.uncertainty._wald import Estimate
from aquajax.cli._lengths import Spelling
from aquajax.core._model import parameter_table
from aquajax.data._records import Records
from aquajax.data._words import counted
from aquajax.models._indicators import specific_growth_rate
from aquajax.report._cells import shown
from aquajax.report._report import Picture, Report, Table, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 9
_MOST_IN_WORDS = 12


def fit_report(
    fit: Fit, estimates: Mapping[str, Estimate] | None = None, *, files: bool = False
) -> Report:
    """The report of a fit, with other `estimates` if given. `files` adds the saved fit."""
    estimates = fit.parameters if estimates is None else estimates
    ranking, layout, spelled = fit.ranking(), fit._problem.layout, Spelling.of(fit)
    typical = any(slot.pooling == "partial" for slot in layout.slots)
    differ = any(slot.pooling in ("partial", "separate") for slot in layout.slots)
    ponds = fit.by_pond() if differ else pd.DataFrame()
    comparison = fit.compare() if layout.treatments else pd.DataFrame()
    tables = []
    if len(comparison):
        note = (
            "Ponds are the replicates. " * typical
            + "The p-values are not adjusted for their number."
        )
        compared = _named(comparison, spelled)
        tables.append(Table("Treatments compared", compared, "treatments.csv", note, digits=3))
    parameters = _named(estimates_frame(estimates), spelled)
    tables += [
        with_open_ends("Parameters", parameters),
        Table("Parameters", parameters, "parameters.csv", rows=0),
    ]
    scales = _named(estimates_frame(fit.scales), spelled).drop(columns="method")
    tables.append(Table("Standard deviations", scales, digits=3))
    if len(ponds):
        each = _named(ponds, spelled)
        wide = each.pivot_table("estimate", "pond", "parameter", sort=False).reset_index()
        wide.attrs["units"] = dict(zip(each["parameter"], each["unit"], strict=True))
        tables += [
            Table("Each pond", wide, rows=20, digits=4),
            Table("Each pond", each, "pond_parameters.csv", rows=0),
        ]
    if len(ranking) > 1:
        tables.append(Table("Models ranked by AICc", ranking, "ranking.csv"))
    tables.append(Table("Residuals", fit.residuals(), "residuals.csv", rows=0))
    return Report(
        name="fit",
        title=f"The {fit.name} model fitted to {fit.records.source}",
        answer=[
            *_contrasts(fit, comparison),
            *_estimated(fit, estimates, typical),
            *_growth_rate(fit),
        ],
        warnings=list(map(spelled, fit.warnings)),
        json={
            **_fields(fit, estimates),
            "ranking": ranking,
            "ponds": ponds,
            "treatments": comparison,
        },
        pictures=_fit_pictures(fit),
        tables=tables,
        method=[spelled(fit.summary())],
        reading=fit.records.summary().splitlines(),
        files={"fit.json": functools.partial(fit_as_json, fit)} if files else {},
    )


def _named(table: pd.DataFrame, spelled: Spelling) -> pd.DataFrame:
    column = "parameter" if "parameter" in table else "quantity"
    return table.assign(**{column: table[column].map(spelled)})


def _fields(fit: Fit, estimates: Mapping[str, Estimate]) -> dict[str, object]:
    """A fit as `--json` prints it."""
    return {
        "model": fit.name,
        "n": fit.n,
        "rss": fit.rss,
        "parameters": {name: vars(estimate) for name, estimate in estimates.items()},
        "scales": {name: vars(estimate) for name, estimate in fit.scales.items()},
        "level": fit.level,
        "aicc": fit.aicc,
        "converged": fit.converged,
        "starts": vars(fit.starts),
        "start_time": fit.start_time,
        "units": {
            "time": fit.records.time_unit,
            **{n: fit.records.units[n] for n in fit.records.values},
        },
    }


def _contrasts(fit: Fit, comparison: pd.DataFrame) -> Iterator[str]:
    """How the treatments differ in the first quantity that was observed."""
    rows = comparison.to_dict("records")
    rows = [row for row in rows if row["quantity"] == rows[0]["quantity"]]
    for row in rows if len(rows) <= _MOST_IN_WORDS else ():
        is_ratio = row["measure"] == "ratio"
        size, ends = rounded(row["estimate"]), _interval(row["lower"], row["upper"])
        gap = f"is {size} times that" if is_ratio else f"differs by {size} from that"
        clear, quantity = row["p_value"] < 1 - fit.level, Spelling.of(fit)(row["quantity"])
        yield (
            f"Under {row['treatment']}, the fitted {quantity} {gap} under {row['against']} "
            f"({100 * fit.level:g} % interval {ends}){', so no difference is shown' * (not clear)}."
        )


def _estimated(fit: Fit, estimates: Mapping[str, Estimate], typical: bool) -> Iterator[str]:
    """Which model it is, and a sentence on each of its parameters unless they are many."""
    compared = len(fit.ranking())
    verb = f"is the best of {compared} for" if compared > 1 else "was fitted to"
    ponds = f" of {len(fit.ponds)} ponds" * (len(fit.ponds) > 1)
    few = len(estimates) <= _MOST_IN_WORDS
    whose = "; these values are a typical pond's" * (typical and few)
    observations = counted(fit.n, "observation")
    yield f"The {fit.name} model {verb} {observations}{ponds}{whose}."
    if not few:
        yield f"The table of parameters gives its {len(estimates)} estimates and their intervals."
        return
    about = {name: entry.doc for name, entry in parameter_table(fit.model).items()}
    spelled = Spelling.of(fit)
    if spelled.names:
        about["W0"] = f"length at {_clock(fit)} {fit.start_time:g}"
    if set(fit.records.kinds.values()) == {"length"}:
        about = {name: words.replace("weight", "length") for name, words in about.items()}
    for state in fit.model.states:
        about.setdefault(f"{state}0", f"{state} at {_clock(fit)} {fit.start_time:g}")
    parts: dict[str, list[str]] = {}
    for name, found in estimates.items():
        base, _, group = name.partition("[")
        value = with_unit(rounded(found.estimate, _digits(found.lower, found.upper)), found.unit)
        value += f" for {group[:-1]}" * bool(group)
        ends = f"{100 * fit.level:g} % interval {_interval(found.lower, found.upper)}"
        parts.setdefault(base, []).append(f"{value} ({ends})")
    for name, values in parts.items():
        yield f"{labelled(spelled(name), about.get(name, ''))} is {' and '.join(values)}."


def _interval(lower: float, upper: float) -> str:
    digits = _digits(lower, upper)
    return " to ".join(rounded(x, digits) if math.isfinite(x) else "open" for x in (lower, upper))


def _digits(lower: float, upper: float) -> int:
    """Three, or as many more as tell an interval's ends apart."""
    return next((n for n in range(3, 7) if f"{lower:.{n}g}" != f"{upper:.{n}g}"), 3)


def _clock(fit: Fit) -> str:
    return fit.records.time_unit or "time"


def _growth_rate(fit: Fit) -> list[str]:
    """A sentence on the specific growth rate of a fitted growth curve; none for other models."""
    if not hasattr(fit.model, "fit_guess") or len(fit.records.values) > 1:
        return []
    start, end, clock = fit.start_time, fit.end_time, fit.records.time_unit
    first, late, last = fit.predict([start, end - 1e-3 * (end - start), end])[:, 0]
    if min(first, late, last) <= 0:
        return []
    mean = float(specific_growth_rate(first, last, end - start))
    final = float(specific_growth_rate(late, last, 1e-3 * (end - start)))
    of_length = " in length" * (fit.records.kinds[fit.records.name] == "length")
    return [
        f"The fitted specific growth rate{of_length} averages {mean:.3g} % per "
        f"{clock or 'unit of time'} from {_clock(fit)} {start:g} to {end:g}, and is {final:.3g} % "
        "at the end."
    ]


def with_open_ends(title: str, frame: pd.DataFrame, note: str = "", digits: int = 6) -> Table:
    """A table for readers, in which an infinite end is the word "open"."""
    read = frame.copy()
    for column in frame.select_dtypes("float"):
        if np.isinf(frame[column]).any():
            word = "unknown" if column == "stderr" else "open"
            read[column] = [word if np.isinf(x) else shown(x, digits) for x in frame[column]]
    return Table(title, read, note=note, digits=digits)


def _fit_pictures(fit: Fit) -> list[Picture]:
    layout = fit._problem.layout
    names = [layout.name(j) for j in layout.reported()][:MOST_PANELS]
    profiles, spelled = functools.cache(fit._shown_profiles), Spelling.of(fit)

    def plot(ax: "Axes", name: str) -> None:
        if name in profiles().curves:
            profiles().plot(ax, name=name)
            ax.set_xlabel(spelled(ax.get_xlabel()))
        else:
            ax.set_axis_off()
            ax.text(0.5, 0.5, f"{spelled(name)}: see --intervals profile", ha="center")

    pictures = [
        by_quantity("Data and fit", "fit.png", fit, fit.records),
        by_quantity("Residuals", "residuals.png", fit, fit.records, kind="residuals"),
    ]
    if names:
        each = [{"name": name} for name in names]
        pictures.append(panels("Profiles", "profiles.png", plot, each, columns=2))
    return pictures


def by_quantity(title: str, file: str, result: Result, records: Records, **options: str) -> Picture:
    """A picture of `result` with a panel for each observed quantity."""
    each = [{"value": name, **options} for name in records.values][:MOST_PANELS]
    return panels(title, file, result.plot, each)
