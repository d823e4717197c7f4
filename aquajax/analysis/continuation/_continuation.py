"""`continuation`: every branch of equilibria over an interval of one parameter."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from aquajax._errors import InputError, SolveError
from aquajax._progress import progress
from aquajax.analysis._labels import Labels
from aquajax.analysis._system import (
    System,
    autonomous,
    checked_guess,
    checked_interval,
    noise_warnings,
    origins,
    single,
)
from aquajax.analysis.continuation import _arclength as arc
from aquajax.analysis.continuation._branch import TOO_LONG, Run, Sighted, Start, runs
from aquajax.analysis.continuation._diagram import Branch, Diagram
from aquajax.analysis.continuation._follow import LONGEST, Course, state_floor, survey_values
from aquajax.analysis.continuation._special import NAMES, SpecialPoint, defined_at
from aquajax.analysis.equilibria._conserved import held_notes, holding_for
from aquajax.analysis.equilibria._linearisation import lineariser
from aquajax.analysis.equilibria._roots import settled
from aquajax.analysis.equilibria._search import find_all
from aquajax.analysis.equilibria._stability import UNCHECKED
from aquajax.core._checks import finite
from aquajax.core._model import Model, nonnegative_mask
from aquajax.numerics._host import in_float64
from aquajax.numerics._trees import is_traced, take
from aquajax.numerics._types import Numbers
from aquajax.numerics._types import Start as Guess

MAX_BRANCHES = 200
_ALL_SOUGHT = "No branch leads from the given state into the interval, so all were sought."


@in_float64
def continuation(
    model: Model, parameter: str, interval: Numbers, *, state: Guess = None, step: float = 0.1
) -> Diagram:
    """Follow the equilibria as `parameter` crosses `interval`, and find their special points.

    Branches are followed through folds, and where two meet, the other is followed too. Densities
    are kept at zero or above. The noise of a `Stochastic` model is left out.

    - `state`: a guess at an equilibrium, at the model's own parameters. Only its branch and those
      joined to it are then followed. Without it, branches are sought all over the interval. If a
      sum of the states is conserved, `state` or the default start sets its total.
    - `step`: the longest step, as a relative change of the states. Shorten it for finer detail.
    """
    drift = autonomous(model, "continuation")
    single(drift, "continuation", "Take one member at a time, or give the batch to hopf.")
    interval, step = checked_interval(model, parameter, interval), finite(step, "step", 0.002, 0.5)
    guess = None if state is None else checked_guess(drift, state)
    if is_traced((drift, interval, guess, step)):
        raise InputError(
            "continuation cannot run under jit, vmap or grad, since the number of its answers is "
            "not known in advance. Use hopf there, or sensitivity for any point's derivatives."
        )
    present = float(np.reshape(drift.parameters[parameter], ()))
    values = survey_values(interval, 8)
    system = holding_for(System.of(drift, parameter), values[:, None], guess)
    atlas = _Atlas(system, parameter, Labels.of(drift), interval, float(step))
    notes = held_notes(system.held, drift.states)
    with progress("Following the equilibria"):
        if guess is not None and (root := settled(system, guess, np.array([present]))).converged:
            atlas.explore(_brought_inside(system, np.append(root.state, present), interval))
        if not atlas.branches:
            notes += (_ALL_SOUGHT,) * (guess is not None)
            pairs = zip(find_all(system, values[:, None], guess).states, values, strict=True)
            atlas.explore([np.append(state, value) for states, value in pairs for state in states])
    if not atlas.branches:
        raise SolveError(
            f"No isolated equilibrium was found for {parameter} from {interval[0]:g} to "
            f"{interval[1]:g}. Give a guess as state=, or see what equilibria reports."
        )
    return Diagram(
        parameter=parameter,
        interval=(float(interval[0]), float(interval[1])),
        present=present,
        branches=tuple(atlas.branches),
        points=sorted(atlas.points, key=lambda point: point.value),
        _labels=atlas.labels,
        warnings=(*noise_warnings(model), *notes, *dict.fromkeys(atlas.notes)),
    )


def _course(system: System, interval: np.ndarray, seeds: list[np.ndarray], step: float) -> Course:
    """Its floor is each state's typical size. For one that is zero at every seed, that is the size
    at which it would weigh as much in another's rate as the terms that are there."""
    linearise, sizes = lineariser(system), np.abs(seeds)[:, :-1].T
    if (unseen := ~sizes.any(axis=1)).any():
        slopes = np.abs(linearise(np.transpose(seeds)).jacobian)
        with np.errstate(all="ignore"):
            ratios = (slopes * sizes).sum(axis=1, keepdims=True) / slopes
        least = np.where(ratios > 0, ratios, np.inf).min(axis=0)
        sizes[unseen] = np.where(least < np.inf, least, 0.0)[unseen]
    usual = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in sizes])
    dense = nonnegative_mask(system.model)
    return Course(linearise, dense, interval, interval, usual[origins(system.model)], float(step))


def _upwards(seed: np.ndarray, course: Course) -> Start:
    return Start(seed, np.eye(len(seed))[-1], state_floor(seed[:-1], course.floor))


def _brought_inside(system: System, seed: np.ndarray, interval: np.ndarray) -> list[np.ndarray]:
    """The places where the branch through `seed` enters the interval."""
    if interval[0] <= seed[-1] <= interval[1]:
        return [seed]
    side = int(seed[-1] > interval[1])
    span = np.sort([interval[side], seed[-1] + 1e-6 * (seed[-1] - interval[side])])
    course = _course(system, span, [seed], LONGEST)
    start = _upwards(seed, course)
    (run,) = runs(course, [start.reversed() if side else start])
    entries = [run.track.nodes.point[:, -1]] if run else []
    return [point for point in entries if point[-1] == interval[side]]


@dataclasses.dataclass
class _Atlas:
    """The branches and points found so far."""

    system: System
    parameter: str
    labels: Labels
    interval: np.ndarray
    step: float
    branches: list[Branch] = dataclasses.field(default_factory=list)
    points: list[SpecialPoint] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    steps: list[tuple[arc.Node, arc.Node]] = dataclasses.field(default_factory=list)

    def explore(self, seeds: list[np.ndarray]) -> None:
        """Follow the branch through each seed, and every branch that meets one of those.

        Seeds that share a value of the parameter, and all the forks, are followed together.
        """
        if not seeds:
            return
        course = _course(self.system, self.interval, seeds, self.step)
        # The value with most seeds goes first, and of those the one in the middle.
        counts, middle = collections.Counter(seed[-1] for seed in seeds), self.interval.mean()
        seeds = sorted(seeds, key=lambda seed: (-counts[seed[-1]], abs(seed[-1] - middle)))
        groups = itertools.groupby(seeds, key=lambda seed: seed[-1])
        waves = [[_upwards(seed, course) for seed in group] for _, group in groups]
        forks: list[Start] = []
        while waves or forks:
            wave, forks = (waves.pop(0), forks) if waves else (forks, [])
            wave = [start for start in wave if not self._covers(start.point)]
            wave.sort(key=lambda start: np.sum(start.point == 0))
            both = runs(course, [*wave, *(start.reversed() for start in wave)]) if wave else []
            for start, forth, back in zip(wave, both, both[len(wave) :], strict=False):
                if len(self.branches) >= MAX_BRANCHES:
                    self.notes.append(f"Only the first {MAX_BRANCHES} branches were followed.")
                    return
                if forth and back and not self._covers(start.point):
                    forks += self._add(course, forth, back)
                elif not forth and np.abs(self.interval - start.point[-1]).min() > 0:
                    self.notes.append(
                        "Some equilibria are not isolated, or not smooth in the parameter, and "
                        "were not followed. See what equilibria reports."
                    )

    def _covers(self, point: np.ndarray) -> bool:
        """Whether `point` lies on a branch that has been followed."""
        return any(arc.passes(*step, point[:, None]).any() for step in self.steps)

    def _add(self, course: Course, forth: Run, back: Run) -> list[Start]:
        """Record the branch that two runs make, and return a start on each that it meets."""
        if forth.end == arc.CLOSED:
            back = Run(take(forth.track, (..., slice(1))), [], arc.CLOSED)
        if len(back.track.stable) + len(forth.track.stable) < 3:
            return []
        for nodes, stable, _, known in (back.track, forth.track):
            self.steps.append((take(nodes, (..., slice(-1))), take(nodes, (..., slice(1, None)))))
            if (unsure := nodes.point[-1, stable & ~known]).size:
                self.notes.append(UNCHECKED.format(self.labels.setting(self.parameter, unsure[0])))
        rows = [*self._rows(back)[::-1], *self._rows(forth)[1:]]
        ends = [run.end.format(*self.labels.states) for run in (back, forth)]
        if rows[0][0][-1] > rows[-1][0][-1]:
            rows, ends = rows[::-1], ends[::-1]
        points, stable = map(np.array, zip(*rows, strict=True))
        branch = Branch(
            self.parameter, points[:, -1], points[:, :-1], stable, (ends[0], ends[1]), self.labels
        )
        self.branches.append(branch)
        if {arc.STALLED, TOO_LONG} & set(ends):
            self.notes.append(f"{branch.summary()} Points beyond that may be missing.")
        met = [(s, self._point(s)) for run in (back, forth) for s in run.sighted]
        forks = [(s, p) for s, p in met if p and p.kind == "branch"]
        return [start for s, p in forks for start in self._other_branches(course, s.node, p)]

    def _rows(self, run: Run) -> list[tuple[np.ndarray, bool]]:
        """A run's points and their stability, with its special points in their places."""
        rows = list(zip(run.track.nodes.point.T, run.track.stable, strict=True))
        last = len(rows) - 1
        for sighted in reversed(run.sighted):
            if (point := self._point(sighted)) is None:
                continue
            exact = np.append(point.state, point.value)
            if sighted.step == last and "zero" in run.end and point.kind == "branch":
                rows[-1] = (exact, False)
            else:
                rows.insert(sighted.step, (exact, False))
        return rows

    def _point(self, crossing: Sighted) -> SpecialPoint | None:
        """The refined point, recorded once however many branches run through it."""
        node, (low, high), dense = crossing.node, self.interval, np.array(self.labels.nonnegative)
        for i, old in enumerate(self.points):
            apart = np.abs(np.append(old.state, old.value) - node.point) / node.scale
            same_kind = old.kind == crossing.kind or (old.kind, crossing.kind) == ("branch", "fold")
            if same_kind and apart.max() < 1e-4 + crossing.width:
                if crossing.from_stable and not old.changes_stability:
                    self.points[i] = dataclasses.replace(old, changes_stability=True)
                return self.points[i]
        rough = defined_at(self.system, crossing)
        found = rough.refined(reach=1e-3 + crossing.width) or rough
        value, slack = float(found.unknowns[-1]), 1e-10 * node.scale[-1]
        # Branches often meet at an end such as zero, where the model itself degenerates.
        slack *= -1 if found.kind == "branch" else 1
        if (
            not low - slack <= value <= high + slack
            or (dense & (found.state < -1e-4 * node.scale[:-1])).any()
        ):
            return None
        state = np.where(dense, np.maximum(found.state, 0.0), found.state)
        if found is rough:
            self.notes.append(
                f"The {NAMES[found.kind]} near {self.labels.setting(self.parameter, value, 5)} is "
                "degenerate or not smooth, so it is known only to about five digits."
            )
        facts = (value, state, found.frequency, crossing.from_stable, found is not rough)
        self.points.append(
            SpecialPoint(found.kind, self.parameter, *facts, self.labels, found, crossing.rising)
        )
        return self.points[-1]

    def _other_branches(self, course: Course, node: arc.Node, at: SpecialPoint) -> Iterator[Start]:
        """A start on each side of a branch point, on the branch that crosses that of `node`."""
        centre, absent = np.append(at.state, at.value), course.dense & (at.state == 0)
        floor = np.maximum(node.scale[:-1], 1e-2 * course.floor * absent)
        curve, scale = dataclasses.replace(course, floor=floor), np.append(floor, node.scale[-1])
        for direction in arc.crossing_directions(curve, centre, node.tangent, scale):
            guess = centre + 1e-3 * direction * scale
            new = arc.correct(curve, guess, direction, scale)
            if new is None or np.abs((new.point - guess) / scale).max() > 1e-3:
                continue
            gone = np.append(absent, False) & (np.abs(new.point) < 1e-11 * scale)
            point, tangent = np.where(gone, 0.0, [new.point, new.tangent])
            inside = self.interval[0] <= point[-1] <= self.interval[1]
            if inside and not (course.dense & (point[:-1] < 0)).any():
                yield Start(point, tangent, floor)
