"""Eigenvalues of many small matrices at once, in plain array operations that any device runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from aquajax.numerics import _linear as lanes
from aquajax.numerics._host import namespace


class Spectrum(NamedTuple):
    """Complex numbers of shape `(n, lanes)`, in two parts, since XLA vectorises only real ones."""

    real: Array
    imag: Array

    @property
    def size(self) -> Array:
        return namespace(self.real).sqrt(self.real**2 + self.imag**2)


def spectrum(matrices: Array, near: Spectrum | None = None) -> Spectrum:
    """The eigenvalues of `(n, n, lanes)`. `near` holds those of a similar matrix, or zeros."""
    near = near or Spectrum(*np.zeros((2, *matrices.shape[1:])))
    if len(matrices) > lanes.SMALL or namespace(matrices) is np:
        return _from_library(matrices, near)
    if len(matrices) == 1:
        return Spectrum(matrices[0], jnp.zeros_like(matrices[0]))
    if len(matrices) == 2:
        return _by_formula(matrices)
    if matrices.shape[-1] >= lanes.MANY:
        return from_polynomial(matrices, near)
    return jax.lax.platform_dependent(matrices, near, cpu=_from_library, default=from_polynomial)


def _from_library(matrices: Array, near: Spectrum) -> Spectrum:
    values = namespace(matrices).linalg.eigvals(matrices.transpose(2, 0, 1)).T
    return Spectrum(values.real, values.imag)


def _by_formula(matrices: Array) -> Spectrum:
    """Of two states. The lesser of two real roots comes from their product, to keep its digits."""
    (a, b), (c, d) = matrices
    coupling = jnp.sqrt(jnp.abs(b)) * jnp.sqrt(jnp.abs(c))
    scale = jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(d)), coupling)
    a, d, coupling = (x / jnp.where(scale > 0, scale, 1) for x in (a, d, coupling))
    mean, loop = (a + d) / 2, jnp.sign(b) * jnp.sign(c) * coupling**2
    discriminant = ((a - d) / 2) ** 2 + loop
    root, turns = jnp.sqrt(jnp.abs(discriminant)), discriminant < 0
    greater = mean + jnp.where(mean < 0, -root, root)
    real = jnp.stack([greater, (a * d - loop) / jnp.where(greater == 0, 1, greater)])
    imag = jnp.where(turns, jnp.stack([root, -root]), 0)
    return Spectrum(scale * jnp.where(turns, mean, real), scale * imag)


def from_polynomial(matrices: Array, near: Spectrum) -> Spectrum:
    """All roots of the characteristic polynomial together, by the Weierstrass iteration."""
    size, coefficients = len(matrices), _characteristic(_hessenberg(matrices))
    rank = lanes.column(np.arange(1.0, size + 1))
    radii = jnp.exp(jnp.log(jnp.abs(coefficients) + 1e-300) / rank)
    radii = jnp.maximum(radii, 1e-3 * lanes.largest(radii))
    # The nudge lets a conjugate pair part into two real roots, and two real roots pair up.
    known = near.size > 0
    nudge = jnp.where(known, 1e-3 * near.size, radii)
    angle = 0.4 + 2 * np.pi * np.arange(size)[:, None] / size
    start = jnp.stack(
        [
            jnp.where(known, near.real, 0.0) + nudge * np.cos(angle),
            jnp.where(known, near.imag, 0.0) + nudge * np.sin(angle),
        ]
    )

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z = Spectrum(*carry[0])
        value = apart = Spectrum(jnp.ones_like(z.real), jnp.zeros_like(z.real))
        for j in range(size):
            value = _times(value, z)
            value = Spectrum(value.real + coefficients[j], value.imag)
            gap = Spectrum(z.real - z.real[j] + (rank == j + 1), z.imag - z.imag[j])
            apart = _times(apart, gap)
        step = _times(value, Spectrum(apart.real, -apart.imag))
        new = carry[0] - jnp.stack(step) / (apart.real**2 + apart.imag**2)
        return new, carry[0], carry[2] + 1

    def moving(carry: tuple[Array, Array, Array]) -> Array:
        new, old, count = carry
        sizes = lanes.total(jnp.abs(new))
        far = lanes.total(jnp.abs(new - old)) > 1e-6 * sizes + 1e-15 * lanes.largest(sizes)
        return (count < 100) & far.any()

    return Spectrum(*jax.lax.while_loop(moving, improve, (start, 2 * start, jnp.zeros(())))[0])


def _times(a: Spectrum, b: Spectrum) -> Spectrum:
    return Spectrum(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _hessenberg(matrix: Array) -> Array:
    """A similar matrix that is zero below its first subdiagonal, by elimination with pivoting."""
    size = len(matrix)
    index = np.arange(size)[:, None]

    def clear(k: Array, matrix: Array) -> Array:
        sizes = jnp.where(index > k, jnp.abs(matrix[:, k]), -1.0)
        place = lanes.smallest(jnp.where(sizes == lanes.largest(sizes), index * 1.0, size))
        chosen, target = index == place, index == k + 1
        for _ in range(2):  # swap the rows, and then the columns
            pivot = lanes.total(jnp.where(chosen[:, None], matrix, 0.0))
            others = jnp.where(chosen[:, None], matrix[k + 1], matrix)
            matrix = jnp.where(target[:, None], pivot, others).swapaxes(0, 1)
        lead = matrix[k + 1, k]
        factors = jnp.where(index > k + 1, matrix[:, k], 0.0) / jnp.where(lead == 0, 1.0, lead)
        matrix = matrix - factors[:, None] * matrix[k + 1]
        return matrix + target * lanes.total(matrix * factors, 1)[:, None]

    return jax.lax.fori_loop(0, size - 2, clear, matrix)


def _characteristic(hessenberg: Array) -> Array:
    """The coefficients of det(z - H) after the leading 1, from those of its leading blocks."""
    size, one = len(hessenberg), jnp.ones(hessenberg.shape[-1])
    blocks = [[one]]
    for k in range(size):
        new, chain = [*blocks[k], 0 * one], one
        for i in range(k, -1, -1):
            weight = hessenberg[i, k] * chain
            for power, coefficient in enumerate(blocks[i]):
                new[k + 1 - i + power] -= weight * coefficient
            chain = chain * hessenberg[i, i - 1]
        blocks.append(new)
    return jnp.stack(blocks[-1][1:])
