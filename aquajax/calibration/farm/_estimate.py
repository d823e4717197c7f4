"""The farm's parameters, by Fisher scoring on the filter's likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize

from aquajax.calibration.farm._filter import DEGREES, Errors, Trace, run_filter
from aquajax.calibration.farm._model import FarmGrowth
from aquajax.calibration.farm._prior import Frame, Normal, decode, joined
from aquajax.calibration.farm._steps import Packed, Steps
from aquajax.numerics._types import Floats

# Derivatives are differences of the filter, which give the information along with the gradient.
_NUDGE = 1e-6
# So many blocks times points are filtered at once: long arrays, that still fit in the cache.
_AT_ONCE = 320
_BLOCKS_AT_FIRST = 2
_AT_A_PLATEAU = 3.7
_ITERATIONS = 60
_SETTLED_A_BLOCK = 0.05


class Estimate(NamedTuple):
    """The most probable point z, a `factor` of the covariance about it, and the `loss` there."""

    z: Floats
    factor: Floats
    converged: bool
    loss: float


class _Local(NamedTuple):
    """The loss at a point, its gradient, and Fisher's information with the prior's."""

    loss: float
    gradient: Floats
    precision: Floats

    @property
    def gain_left(self) -> float:
        return float(self.gradient @ np.linalg.solve(self.precision, self.gradient) / 2)


@dataclasses.dataclass(frozen=True)
class Space:
    """The parameters in coordinates z whose prior is standard normal."""

    frame: Frame
    groups: dict[str, Normal]
    prior: Normal

    @classmethod
    def of(cls, frame: Frame, groups: dict[str, Normal]) -> Self:
        return cls(frame, groups, joined(groups))

    def decoded(self, z: Floats) -> tuple[FarmGrowth, Errors]:
        """The model and errors at z, or with its axes last at each of a batch `(..., z)`."""
        point = self.prior.mean + z @ self.prior.factor.T
        return decode(self._named(np.ascontiguousarray(np.moveaxis(point, -1, 0))), self.frame)

    def doubts(self, estimate: Estimate) -> dict[str, Floats]:
        """The standard deviation of each coordinate."""
        return self._named(np.linalg.norm(self.prior.factor @ estimate.factor, axis=1))

    def trace(self, z: Floats, packed: Packed) -> Trace:
        """The filter's findings at each step."""
        found = self._filtered(z[None], packed.blocks, lambda t: (*t[:6], *t[6], *t[7], *t[8]))
        numbers, *vectors = np.split(np.hstack(list(found))[..., 0], [6, 9, 12])
        return Trace(*numbers, *(vector.T for vector in vectors))

    def loadings(self, estimate: Estimate, packed: Packed) -> Floats:
        """How each step's log size moves with each independent doubt in the parameters."""
        points = _nudged(estimate.z, estimate.factor.T)
        sizes = self._filtered(points, packed.blocks, lambda trace: [trace.mean[0]])
        return np.vstack([size[:, 1:] - size[:, :1] for (size,) in sizes]) / _NUDGE

    def estimate(self, packed: Packed, start: Floats | None = None) -> Estimate:
        """The most probable point. A large farm gets near it from `start`, or on some crops.

        A plateau is far from the prior's centre, so it has a search of its own. A `start` from
        records with other inputs than these has other coordinates, and is not used.
        """
        blocks = packed.blocks[:_BLOCKS_AT_FIRST]
        whole = len(blocks) == len(packed.blocks)
        if start is None or whole or len(start) != self.prior.factor.shape[1]:
            way = self._named(self.prior.factor)["plateau"][0]
            found = [self._search(z * way / way.max(), blocks) for z in (0, _AT_A_PLATEAU)]
            best = min(found, key=lambda one: one.loss)
            if whole:
                return best
            start = best.z
        return self._search(start, packed.blocks)

    def _search(self, start: Floats, blocks: list[Steps]) -> Estimate:
        score = functools.cache(lambda z: self._score(np.frombuffer(z), blocks))
        settled = _SETTLED_A_BLOCK * len(blocks)

        def stop_if_settled(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            if score(intermediate_result.x.tobytes()).gain_left < settled:
                raise StopIteration

        z = scipy.optimize.minimize(
            lambda z: score(z.tobytes()).loss,
            start,
            method="dogleg",
            jac=lambda z: score(z.tobytes()).gradient,
            hess=lambda z: score(z.tobytes()).precision,
            callback=stop_if_settled,
            options={"maxiter": _ITERATIONS, "initial_trust_radius": 4.0},
        ).x
        end = score(z.tobytes())
        factor = np.linalg.inv(np.linalg.cholesky(end.precision).T)
        return Estimate(z, factor, end.gain_left < max(1, settled), end.loss)

    @np.errstate(all="ignore")
    def _score(self, z: Floats, blocks: list[Steps]) -> _Local:
        loss, gradient, precision = z @ z / 2, z.copy(), np.eye(len(z))
        traces = self._filtered(_nudged(z, np.eye(len(z))), blocks, lambda trace: trace[:4])
        for block, found in zip(blocks, traces, strict=True):
            found = found[:, block.weighed & ~block.first]
            expected, variance, error, score = (found[..., 1:] - found[..., :1]) / _NUDGE
            total = found[1, :, :1] + found[2, :, :1]
            centre, scale = expected / np.sqrt(total), (variance + error) / total
            own = ((DEGREES + 1) * _gram(centre) + DEGREES / 2 * _gram(scale)) / (DEGREES + 3)
            # The chances of slips and jumps move neither: their scores show what is known of them.
            rest = np.maximum((score**2).sum(axis=0) - 4 * np.diag(own), 0)
            loss, gradient = loss - found[3, :, 0].sum(), gradient - score.sum(axis=0)
            precision += own + np.diag(rest)
        return _Local(float(np.nan_to_num(loss, nan=np.inf)), gradient, precision)

    def _filtered(
        self, zs: Floats, blocks: list[Steps], pick: Callable[[Trace], Sequence[Floats] | Floats]
    ) -> Iterator[Floats]:
        """For each block, the findings that are picked at each of `zs`: (finding, step, point)."""
        (model, errors), together = self.decoded(zs[None]), max(_AT_ONCE // len(zs), 1)
        for first in range(0, len(blocks), together):
            some = blocks[first : first + together]
            steps = Steps(*map(np.concatenate, zip(*some, strict=True)))
            with np.errstate(all="ignore"):
                turns = [(rows, pick(trace)) for rows, trace in run_filter(model, errors, steps)]
            found = np.empty((len(turns[0][1]), len(steps.time), len(zs)))
            for rows, picked in turns:
                found[:, rows] = picked
            yield from np.split(found, np.cumsum([len(one.time) for one in some])[:-1], axis=1)

    def _named(self, point: Floats) -> dict[str, Floats]:
        ends = np.cumsum([len(group.mean) for group in self.groups.values()])
        return dict(zip(self.groups, np.split(point, ends[:-1]), strict=True))


def _nudged(z: Floats, ways: Floats) -> Floats:
    return np.vstack([z, z + _NUDGE * ways])


def _gram(rows: Floats) -> Floats:
    """`rows.T @ rows`, in parts too small to wake BLAS's threads, which then spin for long."""
    return np.sum([part.T @ part for part in np.array_split(rows, len(rows) // 64 + 1)], axis=0)
