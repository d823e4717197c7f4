"""Finding the best constant effort and the best rule, and scoring both on fresh paths."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import optax

from aquajax._errors import InputError, SolveError
from aquajax.analysis._labels import Labels
from aquajax.harvest.robust._paths import Manager, Outcomes, Paths, Rule
from aquajax.harvest.robust._plan import QUANTILES, RobustPlan
from aquajax.harvest.robust._risk import Score
from aquajax.harvest.robust._train import Aim, Trained, train
from aquajax.harvest.schedule._plan import Plan
from aquajax.numerics._host import to_numpy
from aquajax.numerics._types import Values

# The parts of a rule that each kind may change.
RULES = {
    "feedback": Rule(*np.array([True, False, True])),
    "schedule": Rule(*np.array([False, True, False])),
    "constant": Rule(*np.array([True, False, False])),
}
_TAIL_SHOWN = 0.1
_FEWEST_IN_TAIL = 10
_RETRIES = 3
_LADDER = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4])


@dataclasses.dataclass(frozen=True)
class Search:
    """The paths to optimise and to score on, the noise-free `plan`, and a `manager` who follows
    it. `notes` are warnings that are known already."""

    training: Paths
    fresh: Paths
    plan: Plan
    manager: Manager
    labels: Labels
    cvar: float | None
    cap: float | None
    iterations: int
    optimiser: optax.GradientTransformation | None
    notes: tuple[str, ...]

    def result(self, kind: str) -> RobustPlan:
        constant, trained = self._best_constant()
        found, level = constant, constant.rule.level
        if kind != "constant":
            start = self._rule(0 * level, level) if kind == "schedule" else constant.rule
            found, trained = self._optimised(constant.following(start), kind, self.iterations)
        managers = {
            kind: found,
            **({} if kind == "constant" else {"best constant": constant}),
            "noise-free plan": self.manager,
        }
        runs = {name: self._outcomes(manager) for name, manager in managers.items()}
        best, tail = runs[kind], self.cvar or _TAIL_SHOWN
        scores = {
            name: Score._of(run.values, run.room, best.values, tail, self.cvar or 1.0)
            for name, run in runs.items()
        }
        slope = found.unit * np.expm1(found.rule.gain) / found.normal
        intercept = found.unit * np.asarray(found.rule.level) - slope * found.normal
        problem = self.training.problem
        return RobustPlan(
            rule=kind,
            ts=np.asarray(self.plan.ts) - problem.begin,
            efforts=np.quantile(best.efforts, QUANTILES, axis=0),
            stocks=np.quantile(best.states[:, :, found.watched], QUANTILES, axis=0),
            intercept=intercept if kind == "feedback" else None,
            slope=slope if kind == "feedback" else None,
            low=found.low,
            high=found.high,
            constant=np.squeeze(constant.unit * level),
            scores=scores,
            tail=tail,
            _maximised="the mean" if self.cvar is None else "that worst share",
            _collapse=tuple(
                f"{c.quantity.name} ever falls below {c.level:g}" for c in problem.limits
            ),
            paths=len(best.values),
            names=problem.varied,
            watched=tuple(self.labels.states[i] for i in found.watched),
            _labels=self.labels,
            warnings=(*self.notes, *self._cautions(trained, best, scores[kind])),
        )

    def _rule(self, level: Values, schedule: Values | float = 0.0) -> Rule:
        return Rule(level, schedule + np.zeros(np.shape(self.plan.controls)), np.zeros_like(level))

    def _train(self, start: Manager, kind: str, count: int, chance: float) -> Trained:
        scale = np.abs(np.asarray(self.plan.earnings)).sum() or np.float64(1)
        aim = Aim(np.float64(self.cvar or 1), None if self.cap is None else chance, scale)
        found = train(
            self.training, start, aim, RULES[kind], np.int64(count), self.optimiser, self.iterations
        )
        return to_numpy(found)._replace(history=np.asarray(found.history)[:count])

    def _optimised(self, start: Manager, kind: str, count: int) -> tuple[Manager, Trained]:
        """A trained manager, and how the training went. One who keeps the cap only on the paths of
        the training is trained to a lower one."""
        chance = self._inside_cap(len(self.training), 1)
        trained = self._train(start, kind, count, chance)
        for _ in range(0 if self.cap is None else _RETRIES):
            room = self._outcomes(start.following(trained.rule), checking=True).room
            if np.mean(room < 0) <= self._inside_cap(len(room), 1):
                break
            chance *= self._inside_cap(len(room), 2) / np.mean(room < 0)
            stricter = self._train(start.following(trained.rule), kind, count, chance)
            trained = stricter if np.isfinite(stricter.history[-1]) else trained
        return start.following(trained.rule), trained

    def _inside_cap(self, paths: int, errors: int) -> float:
        """The cap less some standard errors of a count over so many paths."""
        if self.cap is None:
            return 1.0
        return self.cap - errors * np.sqrt(self.cap * (1 - self.cap) / paths)

    def _best_constant(self) -> tuple[Manager, Trained]:
        """As `_optimised`, from the best of a ladder of efforts, which becomes the unit."""
        low, high = self.manager.low, self.manager.high
        usual = np.asarray(self.plan.controls).mean(axis=0)
        usual = np.where(usual > low, usual, low + 1e-3 * (high - low))
        ladder = np.minimum(low + _LADDER[:, None] * (usual - low), high)
        managers = [self.manager.following(self._rule(effort)) for effort in ladder]
        chance = self._inside_cap(len(self.training), 1)
        values = [self._train(manager, "constant", 1, chance).history[0] for manager in managers]
        if np.isneginf(values).all():
            _checked_run(self.training, managers[0])
            raise InputError(
                f"No constant effort, not even the least, keeps the chance of collapse below "
                f"{self.cap:g} with room for sampling error. Raise max_collapse or paths, or lower "
                "the level of collapse."
            )
        best = ladder[np.argmax(values)]
        unit = np.maximum(np.abs(best), np.abs(usual) / 10)
        unit = np.where(unit > 0, unit, 1.0)
        start = dataclasses.replace(self.manager, rule=self._rule(best / unit), unit=unit)
        return self._optimised(start, "constant", max(self.iterations // 3, 10))

    def _outcomes(self, manager: Manager, checking: bool = False) -> Outcomes:
        """On the fresh paths. With a cap, half of them are for `checking` it, and half score."""
        outcomes = _checked_run(self.fresh, manager)
        half = 0 if self.cap is None else len(outcomes.values) // 2
        return Outcomes(*(rows[:half] if checking else rows[half:] for rows in outcomes))

    def _cautions(self, trained: Trained, run: Outcomes, score: Score) -> Iterator[str]:
        history, problem = trained.history, self.training.problem
        if trained.blind is not None and trained.blind > len(history) / 2:
            yield (
                "The slope of the present value was NaN or infinite in most iterations, so this "
                "plan may be far from the best. Look for a root or a logarithm of zero or less in "
                "the catch and the terminal value, even in a branch of where that is not taken."
            )
        fewest = min(len(self.training), len(run.values))
        if self.cvar is not None and self.cvar * fewest < _FEWEST_IN_TAIL:
            yield (
                f"The worst {100 * self.cvar:g} % of {fewest:,} paths are too few to plan by, or "
                "to give a standard error. Raise cvar or the paths until their product is at "
                f"least {_FEWEST_IN_TAIL}."
            )
        dense = np.array(self.labels.nonnegative)
        densities = np.array(self.labels.states)[dense]
        for limit in problem.limits if score.collapse == 0 else ():
            if limit.level == 0 and limit.quantity.name in densities:
                yield (
                    f"{limit.quantity.name} is a density, so even when it dies out it does not "
                    "fall below 0, and no collapse is counted. Give a level above zero."
                )
        stderr = score.mean_stderr if self.cvar is None else score.cvar_stderr
        late = history[-1] - history[len(history) * 2 // 3]
        if late > max(stderr, 1e-3 * abs(score.mean)):
            yield "The optimiser was still improving when it stopped. Raise iterations."
        if self.cap is not None and score.collapse > self.cap + 2 * score.collapse_stderr:
            yield (
                f"On fresh paths the chance of collapse is {score.collapse:.1%}, above the cap of "
                f"{self.cap:.1%}: the plan is fitted too closely to its own paths. Raise paths."
            )
        for j, name in enumerate(problem.varied):
            efforts, low, high = run.efforts[..., j], self.manager.low[j], self.manager.high[j]
            if low < high and (share := np.mean(efforts >= high * (1 - 1e-9))) >= 0.01:
                yield f"{name} sits at its upper bound {share:.0%} of the time."
            if low < high and np.all(efforts <= low + 1e-9 * (high - low)):
                yield f"{name} sits at its lower bound throughout."
        if share := np.mean(np.any(run.states[..., dense] < 0, axis=(1, 2))):
            yield f"The noise takes a density below zero on {share:.1%} of the paths."


def _checked_run(paths: Paths, manager: Manager) -> Outcomes:
    outcomes = to_numpy(paths.run(manager))
    if failed := np.sum(~np.isfinite(outcomes.values)):
        raise SolveError(
            f"{failed} of {len(outcomes.values):,} paths became NaN or infinite. Give a smaller "
            "dt, and check the rates and the draws."
        )
    return outcomes
