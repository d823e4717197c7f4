"""Hermite's cubic between two points, in NumPy or JAX."""

from jaxtyping import ArrayLike

from aquajax.numerics._host import Either


def hermite(
    share: ArrayLike, start: Either, rise: Either, first_rise: Either, last_rise: Either
) -> Either:
    """The cubic with this `rise`, and these slopes at its ends, a `share` of the way along."""
    bend = (1 - share) * (first_rise - rise) - share * (last_rise - rise)
    return start + share * (rise + (1 - share) * bend)
