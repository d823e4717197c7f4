"""The points from which a search starts."""

from collections.abc import Mapping

import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.calibration.problem._problem import Problem
from aquajax.core._checks import count, finite
from aquajax.numerics._types import Floats, Numbers

MAX_STARTS = 10_000
MANY_UNKNOWNS = 20
_MOST_UNKNOWNS = 10**7


def starting_points(problem: Problem, random: np.random.Generator) -> Floats:
    """The starts that the user gave, or as many scattered ones. In each, all ponds are alike."""
    starts, layout = problem.options.search.starts, problem.layout
    if isinstance(starts, Mapping):
        u = _given(problem, starts)
    else:
        cheap = hasattr(problem.system.model, "fit_guess") or problem.system.route is not None
        usual = 8 if cheap or len(layout.slots) > MANY_UNKNOWNS else 32
        u = _scattered(
            problem, _checked_count(problem, usual if starts is None else starts), random
        )
    return np.clip(np.where(layout.random, 0, u[:, layout.slot_of]), layout.least, layout.most)


def _scattered(problem: Problem, size: int, random: np.random.Generator) -> Floats:
    """The first guess, then points a factor of about 2 off it.

    In every other one a parameter with two bounds lies anywhere between them: evenly in its
    logarithm if they are orders of magnitude apart, and not at all if they are merely distant.
    """
    slots, transform = problem.layout.slots, problem.layout.transform
    roles, z = np.array([slot.role for slot in slots]), random.normal(size=(size, len(slots)))
    z *= np.where(roles == "parameter", 0.7, 0.3)
    centre, sizes = transform.centre, np.array([slot.size for slot in slots])
    near = centre + z * np.minimum(sizes / transform.slope(centre), 1)
    u = np.where(transform.linear & (centre != 0) & (roles != "network"), centre * np.exp(z), near)
    odd, anywhere = (np.arange(size) % 2 == 1)[:, None], random.logistic(size=z.shape)
    u = np.where(odd & transform.logit, anywhere, u)
    low, high = transform.low, transform.high
    if (orders := (low > 0) & (high > 100 * low) & np.isfinite(high)).any():
        low, high = np.where(orders, [low, high], transform.guess)
        values = low * (high / np.where(orders, low, 1)) ** (orders / (1 + np.exp(anywhere)))
        u = np.where(odd & orders, transform.encode(values), u)
    u[0] = centre
    return u


def _given(problem: Problem, starts: Mapping[str, Numbers]) -> Floats:
    slots = {slot.name: slot for slot in problem.layout.slots}
    columns = {name: np.array([slot.guess]) for name, slot in slots.items()}
    for name, values in starts.items():
        if name not in slots:
            raise unknown("free parameter in starts=", name, slots)
        columns[name] = np.ravel(finite(values, f"A start of {name!r}", *slots[name].bounds))
    if len({column.size for column in columns.values()} - {1}) > 1:
        raise InputError("The rows in starts= differ in length. Give each the same length.")
    table = np.stack(np.broadcast_arrays(*columns.values()), axis=-1)
    _checked_count(problem, len(table))
    return problem.layout.transform.encode(table)


def _checked_count(problem: Problem, starts: int) -> int:
    most = int(np.clip(_MOST_UNKNOWNS // problem.layout.size, 32, MAX_STARTS))
    return count(starts, "starts", most=most)
