import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from aquajax.numerics._eigenvalues import Spectrum, from_polynomial, spectrum
from aquajax.numerics._inverse import invert_in_order
from aquajax.numerics._linear import solve
from aquajax.numerics._newton import full_steps, newton


@pytest.fixture(scope="module")
def matrices():
    random = np.random.default_rng(0)
    sparse = random.normal(size=(64, 5, 5)) * (random.random((64, 5, 5)) < 0.7) - np.eye(5)
    return sparse * 10 ** random.uniform(-2, 2, (64, 5, 1))


@pytest.mark.parametrize("run", [solve, jax.jit(solve)])
def test_a_singular_lane_spoils_no_other(matrices, run):
    right, given = np.random.default_rng(1).normal(size=(64, 5, 2)), matrices[:, ::-1].copy()
    exact, given[7, 2] = np.linalg.solve(given, right), 0.0
    found = np.moveaxis(run(np.moveaxis(given, 0, -1), np.moveaxis(right, 0, -1)), -1, 0)
    assert not np.isfinite(found[7]).all()
    assert_allclose(np.delete(found, 7, 0), np.delete(exact, 7, 0), rtol=1e-9)


def test_eigenvalues_in_lanes_agree_with_lapack(matrices):
    nothing = Spectrum(*np.zeros((2, 5, 64)))
    real, imag = jax.jit(from_polynomial)(np.moveaxis(matrices, 0, -1), nothing)
    exact = np.linalg.eigvals(matrices)
    errors = np.abs(exact[:, :, None] - np.asarray(real + 1j * imag).T[:, None]).min(axis=2)
    assert (errors < 1e-8 * np.abs(exact)).all()


@pytest.mark.parametrize("xp, separable", [(np, False), (np, True), (jnp, True)])
def test_newton_is_one_method_in_python_and_compiled(xp, separable):
    def linearise(x):
        return x**2 - 2, 2 * x[None]

    start, active = xp.asarray([[1.0, -1e3, 0.0, 5.0]]), np.array([True, True, True, False])
    options = {"iterations": 30, "active": active, "separable": separable}
    found = newton(linearise, start, full_steps(1e-10), **options)
    assert isinstance(found.point, np.ndarray) == (xp is np)
    assert found.converged.tolist() == [True, True, False, False] and found.failed[2]
    assert_allclose(found.point[0, np.array([0, 1, 3])], [2**0.5, -(2**0.5), 5], rtol=1e-15)
    assert start[0, 0] == 1


@pytest.mark.parametrize("shape", [(5, 5, 3), (70, 70), (80, 80, 2)])
def test_an_inverse_in_order_keeps_an_absent_species_absent(shape):
    size, slopes = shape[0], np.random.default_rng(0).normal(size=shape) / shape[0]
    slopes[3, :3] = slopes[3, 4:] = 0
    matrix = (np.eye(size) - slopes.T).T
    inverse, regular = jax.jit(invert_in_order)(matrix)
    np.testing.assert_allclose(inverse.T, np.linalg.inv(matrix.T), atol=1e-13)
    assert regular.all() and not np.delete(inverse[3], 3, axis=0).any()
    matrix[-1, -1] = -1
    assert not jax.jit(invert_in_order)(matrix)[1].any()


def test_eigenvalues_of_two_states_keep_their_digits_at_any_scale():
    random = np.random.default_rng(0)
    matrices = random.normal(size=(300, 2, 2)) * 10.0 ** random.integers(-3, 3, (300, 2, 2))
    matrices[:4] = [[0, 0], [0, 0]], [[-1e200, 0], [3, 2]], [[0, 1e30], [-1e-30, 0]], np.eye(2)
    found = jax.jit(spectrum)(matrices.transpose(1, 2, 0))
    values = np.sort(np.asarray(found.real + 1j * found.imag).T)
    assert_allclose(values, np.sort(np.linalg.eigvals(matrices)), rtol=1e-9)
