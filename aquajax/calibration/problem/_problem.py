"""The cost that a fit minimises: minus the log likelihood, with priors and random effects."""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple, final

import numpy as np

from aquajax.calibration.problem._conditions import Farm
from aquajax.calibration.problem._layout import Layout
from aquajax.calibration.problem._observations import Observations
from aquajax.calibration.problem._options import Options
from aquajax.calibration.problem._predictor import Effort, Prediction, Predictor
from aquajax.calibration.problem._quadratic import Quadratic, either
from aquajax.calibration.problem._scales import Scales
from aquajax.calibration.problem._system import System
from aquajax.calibration.problem._timeline import timeline_of_data
from aquajax.core._model import Model
from aquajax.data._records import Records
from aquajax.numerics._types import Floats, Indices, Values

_CELLS_AT_ONCE = 2**21


class Shift(NamedTuple):
    """A change to the data of each member of a batch, for draws and the bootstrap.

    `data` and `priors` are added to the residuals; `ponds` says how often each pond counts.
    """

    data: Floats
    priors: Floats
    ponds: Floats


class Misfit(NamedTuple):
    """For each observation (..., row, quantity), with 0 where there is none: its error in standard
    deviations, the residual whose half square is its cost, and its log deviation."""

    z: Floats
    residuals: Floats
    log_sd: Floats


class Terms(NamedTuple):
    """Independent parts of the cost (batch, part), with their gradients and Fisher information."""

    cost: Floats
    gradient: Floats
    hessian: Floats


@final
@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, its data and its unknowns. `x` is always (batch, unknown) and `logs`, the
    logarithms of the scales, (batch, scale); a batch of one is broadcast.

    `model` is the user's with its fixed values. The system's also has its gamma lags as states.
    """

    options: Options
    records: Records
    model: Model
    system: System
    farm: Farm
    data: Observations
    layout: Layout
    scales: Scales
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @functools.cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.system, timeline_of_data(self.system, self.farm.ponds, self.data))

    @functools.cached_property
    def start_time(self) -> float:
        """When the first pond starts."""
        return min(pond.start_time for pond in self.farm.ponds)

    @property
    def span(self) -> float:
        return float(self.data.time.max() - self.start_time)

    @property
    def effort(self) -> Effort:
        """How exactly to solve. A filter is an approximation, and needs fewer digits."""
        return Effort(rtol=1e-7 if self.system.filtered else 1e-9)

    def on_rows(self, rows: Indices) -> "Problem":
        """The same unknowns on fewer rows, and only for the ponds that those are of."""
        ponds = np.unique(self.data.pond[rows])
        farm = dataclasses.replace(self.farm, ponds=tuple(self.farm.ponds[i] for i in ponds))
        layout = self.layout.of_ponds(ponds)
        return dataclasses.replace(self, data=self.data.take(rows), farm=farm, layout=layout)

    def batches(self, count: int) -> list[Indices]:
        """`range(count)` in pieces small enough to evaluate at once."""
        timeline, slots = self.predictor.timeline, len(self.layout.slots)
        cells = len(timeline.owner) * timeline.rows * len(self.system.laws) * slots
        cells += len(self.farm.ponds) * slots * (slots + self.layout.shared)
        return np.array_split(np.arange(count), min(count, -(-count * cells // _CELLS_AT_ONCE)))

    def noise(self, logs: Values, xp: ModuleType = np) -> Floats:
        """The scales that a lane takes."""
        return xp.exp(logs[..., ~self.scales.spreads])

    def predict(self, x: Floats, logs: Floats, effort: Effort | None = None) -> Prediction:
        """The prediction of each row, with its Jacobian in the coordinates of the row's pond."""
        if self.system.filtered:
            x = np.broadcast_to(x, (max(len(x), len(logs)), x.shape[1]))
        u, transform = self.layout.per_pond(x), self.layout.transform
        noise = self.noise(logs[: len(x)])
        found = self.predictor(transform.decode(u), noise, effort or self.effort)
        with np.errstate(all="ignore"):
            jacobian = found.jacobian * transform.slope(u).take(self.data.pond, 1)[:, None, :, None]
        jacobian[:, :, ~self.data.seen] = 0
        return found._replace(jacobian=jacobian)

    def misfit(self, values: Values, logs: Values, xp: ModuleType = np) -> Misfit:
        """How the predicted `values` miss the observations."""
        data = self.data
        if self.system.filtered:
            log_sd = values[..., 1, :, :]
        else:
            log_sd = logs[..., None, self.scales.errors] - np.log(data.weight)[:, None] / 2
        log_sd = xp.where(data.seen, log_sd, 0)
        z = xp.where(data.seen, data.scaled - values[..., 0, :, :], 0) * xp.exp(-log_sd)
        laws = enumerate(self.system.laws)
        residuals = [law.deviance(z[..., q], data.sides[:, q], xp) for q, law in laws]
        return Misfit(z, xp.stack(residuals, axis=-1), log_sd)

    @np.errstate(all="ignore")
    def suited_errors(self, values: Floats, logs: Floats) -> Floats:
        """`logs` with each free error scale at the size of its residuals. It stays within a factor
        of about seven below its guess, lest one column be fitted exactly at the others' cost."""
        scales, logs = self.scales, np.array(logs)
        squares = (self.misfit(values, logs).residuals ** 2).sum(axis=1)
        logs[:, scales.errors] += np.log(squares / self.data.seen.sum(axis=0)) / 2
        logs = np.fmin(np.maximum(logs, np.maximum(scales.centre - 2, scales.least)), scales.most)
        return np.where(scales.errors & scales.free, logs, scales.centre)

    def slopes(self, z: Floats) -> Floats:
        """`ErrorLaw.slopes` of every observation."""
        laws = enumerate(self.system.laws)
        return np.stack([law.slopes(z[..., q], self.data.sides[:, q]) for q, law in laws], axis=-1)

    def spreads(self, logs: Values, xp: ModuleType = np) -> Floats:
        """For each unknown, the spread between ponds if it is a random effect, and else 1."""
        if not self.layout.varying.size:
            return xp.ones((*logs.shape[:-1], self.layout.size))
        own = xp.exp(logs[..., self.scales.spreads])[..., self.layout.spread_of]
        return xp.where(self.layout.random, own, 1)

    def prior_residuals(self, x: Values, logs: Values, xp: ModuleType = np) -> Floats:
        """How far each unknown lies from its prior, or each random effect from zero."""
        layout = self.layout
        residuals = layout.random * x / self.spreads(logs, xp)
        if layout.priors.given.any():
            residuals = residuals + layout.priors.residuals(layout.each.decode(x, xp), xp)
        return residuals

    @np.errstate(all="ignore")
    def pond_terms(self, logs: Floats, found: Prediction, shift: Shift | None = None) -> Terms:
        """The cost of each pond's data, with its derivatives in the pond's coordinates."""
        data, (z, residuals, log_sd) = self.data, self.misfit(found.values, logs)
        slope, efficiency = self.slopes(z)
        residuals = residuals if shift is None else residuals + data.seen * shift.data
        by_centre = slope * np.exp(-log_sd)
        first, second = [-residuals * by_centre], [efficiency * by_centre**2]
        if self.system.filtered:
            first.append(data.measured - residuals * slope * z)
            second.append(np.where(data.measured, 2, efficiency * (slope * z) ** 2))
        cost = (residuals**2 / 2 + data.measured * log_sd).sum(axis=-1)
        size, slots = len(cost), found.jacobian.shape[-1]
        gradient = np.zeros((size, len(data.lasts), slots))
        hessian = np.zeros((*gradient.shape, slots))
        weights = np.stack([np.concatenate(parts, axis=-1) for parts in (first, second)])
        jacobian = found.jacobian.swapaxes(1, 2).reshape(len(found.jacobian), len(data.time), -1)
        for ponds, rows, real in data.blocks:
            slopes = jacobian.take(rows, axis=1).reshape(len(jacobian), len(ponds), -1, slots)
            own = (weights.take(rows, axis=2) * real[..., None]).reshape(2, size, len(ponds), 1, -1)
            gradient[:, ponds] = (own[0] @ slopes)[:, :, 0]
            hessian[:, ponds] = np.multiply(slopes.mT, own[1], order="C") @ slopes
        terms = Terms(np.add.reduceat(cost, data.edges[:-1], axis=1), gradient, hessian)
        if shift is None:
            return terms
        times = shift.ponds
        return Terms(
            terms.cost * times, gradient * times[..., None], hessian * times[..., None, None]
        )

    @np.errstate(all="ignore")
    def gathered(self, terms: Terms) -> Quadratic:
        """The cost of all the data, in the unknowns."""
        design, local, size = self.layout.design, self.layout.local, len(terms.cost)
        stacked, by_shared = (
            design.reshape(terms.gradient[0].size, self.layout.shared),
            terms.hessian @ design,
        )
        own = terms.gradient[..., local].reshape(size, -1)
        return Quadratic(
            cost=terms.cost.sum(axis=1),
            gradient=np.hstack([terms.gradient.reshape(size, -1) @ stacked, own]),
            shared=stacked.T @ by_shared.reshape(size, *stacked.shape),
            cross=by_shared[:, :, local],
            own=terms.hessian[:, :, local[:, None], local],
        )

    @np.errstate(all="ignore")
    def priors_at(self, x: Floats, logs: Floats, shift: Shift | None = None) -> Terms:
        """The cost of each unknown's prior, with its first and second derivatives."""
        layout, spreads, prior = self.layout, self.spreads(logs), self.prior_residuals(x, logs)
        slope, times = layout.random / spreads, np.ones(1)
        if layout.priors.given.any():
            slope = slope + layout.priors.slopes(layout.each.decode(x)) * layout.each.slope(x)
        if shift is not None:
            own = np.repeat(np.maximum(shift.ponds, 1), len(layout.local), axis=1)
            times = np.hstack([np.ones((len(own), layout.shared)), own])
            prior = prior + shift.priors * (slope != 0)
        cost = prior**2 / 2 + np.log(spreads)
        return Terms(times * cost, times * prior * slope, times * slope**2)

    @np.errstate(all="ignore")
    def expand(
        self, x: Floats, logs: Floats, data: Quadratic, shift: Shift | None = None
    ) -> Quadratic:
        """The whole cost near `x`, from that of the `data` there."""
        priors = self.priors_at(x, logs, shift)
        cost, gradient = data.cost + priors.cost.sum(axis=1), data.gradient + priors.gradient
        whole = data._replace(cost=cost, gradient=gradient).stiffened(priors.hessian)
        sound = np.isfinite(cost) & (np.abs(whole.diagonal()) < 1e100).all(axis=1)
        if sound.all():
            return whole
        return either(
            sound, whole, Quadratic(np.full(len(cost), np.inf), *map(np.zeros_like, whole[1:]))
        )
