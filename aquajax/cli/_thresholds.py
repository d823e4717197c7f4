"""`aquajax thresholds`"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from aquajax._errors import InputError, SolveError
from aquajax.cli import _options as options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    import aquajax as aj
    from aquajax._result import Result
    from aquajax.report._report import Picture, Table

    Slopes = list[aj.Sensitivity | None]

_PANELS, _SENSITIVITIES = 6, 4


def command(
    model: options.ModelName,
    vary: Annotated[
        str, typer.Option("--vary", metavar="NAME=LOW:HIGH", help="The parameter and its range.")
    ],
    start: Annotated[
        str | None,
        typer.Option(
            "--start", metavar="VALUES", help="Follow only the branches joined to this equilibrium."
        ),
    ] = None,
    cycles: Annotated[
        bool, typer.Option("--cycles", help="Also follow the cycles born at Hopf points (slower).")
    ] = False,
    settings: options.Set = None,
    order: options.Order = None,
    delay: options.Delay = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Find where a model settles, where that stops being stable, and what moves that point."""
    name, low, high = options.span(vary, "--vary")
    interval = low, high

    import aquajax as aj
    from aquajax._progress import progress
    from aquajax.cli._loading import describe_model, load_model, model_inputs
    from aquajax.report._deliver import deliver
    from aquajax.report._report import Report

    aj.setup()
    system, state = (
        load_model(model, settings, order=order, delay=delay),
        options.start_values(start),
    )
    with progress("Following the equilibria"):
        diagram = aj.continuation(system, name, interval, state=state)
        resting = aj.equilibria(system, state=state)
        slopes = [aj.sensitivity(point) if point.refined else None for point in diagram.points]
    branches, notes = _cycles(diagram) if cycles else ([], [])

    notes += [*resting.warnings, *diagram.warnings, *(w for s in slopes if s for w in s.warnings)]
    report = Report(
        name="thresholds",
        title=f"Thresholds of {model} in {name}",
        answer=[*_answer(resting, diagram, slopes), *(branch.summary() for branch in branches)],
        json={"model": model, "parameters": system.parameters}
        | _as_json(resting, diagram, slopes, branches),
        warnings=list(dict.fromkeys(notes)),
        pictures=_pictures(diagram, slopes, branches),
        tables=_tables(resting, diagram, slopes, branches),
        method=diagram.summary().splitlines()[:1],
        reading=describe_model(model, system),
        inputs=model_inputs(model),
    )
    deliver(report, out, json)


def _answer(resting: aj.Equilibria, diagram: aj.Diagram, slopes: Slopes) -> list[str]:
    """The changes of stability, the nearest to the present value first, and then the present."""
    from aquajax.analysis.sensitivity._local import strongest

    name, (low, high) = diagram.parameter, diagram.interval
    shown = [pair for pair in zip(diagram.points, slopes, strict=True) if pair[0].changes_stability]
    answer = []
    for point, slope in sorted(shown, key=lambda pair: abs(pair[0].value - diagram.present)):
        answer.append(_change(point, diagram))
        if slope and (slope.to_dataframe()["elasticity"].abs() > 0).any():
            answer[-1] += f" That point moves most with {strongest(slope)}."
    none = f"No equilibrium gains or loses its stability as {name} runs from {low:g} to {high:g}."
    present = f"At present {diagram._labels.setting(name, diagram.present)}. {resting.summary()}"
    return [*(answer or [none]), present]


def _change(point: aj.SpecialPoint, diagram: aj.Diagram) -> str:
    """What a pond would show at this point."""
    place = diagram._labels.setting(point.parameter, point.value, 6)
    if point.kind == "fold":
        return f"At {place} a stable equilibrium vanishes, and the state jumps (a fold)."
    if point.kind == "hopf":
        period = f"{2 * math.pi / point.frequency:.4g} {diagram._labels.time_unit}".strip()
        kind = "" if not abs(point.lyapunov) > 0 else "sub" if point.lyapunov > 0 else "super"
        birth = {"super": " that start small", "sub": " that can start large", "": ""}[kind]
        return (
            f"{'Above' if point._rising else 'Below'} {place} the equilibrium gives way to "
            f"oscillations of period {period}{birth} (a {kind and kind + 'critical '}Hopf point)."
        )
    for branch in diagram.branches:
        for end, value, outwards in zip(branch.ends, branch.values[[0, -1]], (1, -2), strict=True):
            if value == point.value and end.endswith(" fell to zero"):
                side = "Above" if branch.values[outwards] > value else "Below"
                species = end.removesuffix(" fell to zero")
                return f"{side} {place} an equilibrium with {species} begins (a branch point)."
    return f"At {place} one equilibrium hands its stability to another (a branch point)."


def _cycles(diagram: aj.Diagram) -> tuple[list[aj.CycleBranch], list[str]]:
    import aquajax as aj
    from aquajax._progress import progress

    branches, notes = [], []
    with progress("Following the cycles"):
        for point in diagram.points:
            try:
                branches += (
                    [aj.limit_cycles(point, diagram.interval)] if point.kind == "hopf" else []
                )
            except (InputError, SolveError) as error:
                notes.append(f"No cycles are drawn from {point.value:.6g}. {error}")
    return branches, notes


def _as_json(
    resting: aj.Equilibria, diagram: aj.Diagram, slopes: Slopes, cycles: list[aj.CycleBranch]
) -> dict:
    def fields(item: object, *names: str) -> dict[str, object]:
        return {name: getattr(item, name) for name in names} if item else {}

    point_fields = ("kind", "value", "state", "frequency", "lyapunov", "changes_stability")
    cycle_fields = ("value", "period", "minimum", "maximum", "stable")
    return {
        "parameter": diagram.parameter,
        "interval": diagram.interval,
        "states": diagram._labels.states,
        "equilibria": [
            fields(e, "state", "stable", "stability", "continuum")
            | {"eigenvalues": [[value.real, value.imag] for value in e.eigenvalues]}
            for e in resting
        ],
        "points": [
            fields(point, *point_fields) | fields(slope, "derivatives", "elasticities")
            for point, slope in zip(diagram.points, slopes, strict=True)
        ],
        "branches": [fields(b, "values", "states", "stable", "ends") for b in diagram.branches],
        "cycles": [
            {"end": branch.end, "cycles": [fields(c, *cycle_fields) for c in branch.cycles]}
            for branch in cycles
        ],
    }


def _pictures(diagram: aj.Diagram, slopes: Slopes, cycles: list[aj.CycleBranch]) -> list[Picture]:
    import numpy as np

    from aquajax.report._report import Picture

    states = diagram._labels.states[: min(diagram._labels.own, _PANELS)]
    pairs = zip(diagram.points, slopes, strict=True)
    shown = [s for p, s in pairs if s and s.derivatives and p.changes_stability][:_SENSITIVITIES]

    def diagrams(axes: Axes | np.ndarray) -> None:
        for i, (state, ax) in enumerate(zip(states, np.ravel(np.array(axes)), strict=True)):
            for result in (diagram, *cycles):
                result.plot(ax, state=state)
            if i and ax.get_legend():
                ax.get_legend().remove()

    def bars(axes: Axes | np.ndarray) -> None:
        for slope, ax in zip(shown, np.ravel(np.array(axes)), strict=True):
            slope.plot(ax)

    pictures = [Picture("Bifurcation diagram", "diagram.png", diagrams, (len(states), 1))]
    if shown:
        pictures.append(
            Picture("What moves each threshold", "sensitivity.png", bars, (len(shown), 1))
        )
    return pictures


def _tables(
    resting: aj.Equilibria, diagram: aj.Diagram, slopes: Slopes, cycles: list[aj.CycleBranch]
) -> list[Table]:
    import pandas as pd

    from aquajax.report._report import Table

    def stacked(results: Sequence[Result | None], key: str) -> pd.DataFrame:
        frames = {i + 1: result.to_dataframe() for i, result in enumerate(results) if result}
        return pd.concat(frames, names=[key]).reset_index(0, allow_duplicates=True)

    ends = [
        (
            i + 1,
            diagram._labels.presence(abs(b.states).max(axis=0)),
            b.values[0],
            b.ends[0],
            b.values[-1],
            b.ends[1],
        )
        for i, b in enumerate(diagram.branches)
    ]
    columns = ["branch", "species", "from", "first end", "to", "last end"]
    tables = [Table("Equilibria at the present values", resting.to_dataframe(), "equilibria.csv")]
    if diagram.points:
        points = diagram.to_dataframe()
        points.insert(0, "point", range(1, len(points) + 1), allow_duplicates=True)
        tables.insert(0, Table("Special points", points, "points.csv"))
    if any(slope and slope.derivatives for slope in slopes):
        every = stacked(slopes, "point")
        largest = every[every["elasticity"].abs() > 1e-9].groupby("point").head(5)
        note = "An elasticity is the point's change in per cent for 1 % more of the parameter."
        tables.append(Table("Largest sensitivities of each point", largest, note=note))
        tables.append(Table("Sensitivities", every, "sensitivities.csv", rows=0))
    tables.append(Table("Branches, and why each ends", pd.DataFrame(ends, columns=columns)))
    tables.append(Table("Branches", stacked(diagram.branches, "branch"), "branches.csv", rows=0))
    if cycles:
        tables.append(Table("Cycles", stacked(cycles, "branch"), "cycles.csv", rows=10))
    return tables
