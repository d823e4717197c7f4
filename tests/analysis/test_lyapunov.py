import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import aquajax as aj
from aquajax.analysis.chaos._lyapunov import lyapunov_exponents
from tests.analysis import zoo
from tests.analysis.test_periodic_orbits import Stock


def test_lorenz_in_a_batch_is_chaotic_at_rest_or_failed():
    model = zoo.Lorenz(r=np.array([28.0, 0.5, 1e200]))
    found = lyapunov_exponents(model, (1, 1, 1), horizon=400)
    assert (np.abs(found.values[0] - [0.906, 0, -14.572]) < 4 * found.errors[0]).all()
    assert found.errors[0].max() < 0.05
    assert_allclose(found.values[:2].sum(axis=1), -41 / 3, rtol=1e-5)
    at_rest = np.sort([*np.roots([1, 11, 5]), -8 / 3])[::-1]
    assert_allclose(found.values[1], at_rest, rtol=1e-4)
    assert found.chaotic.tolist() == [True, False, False] and found.ok.tolist() == [1, 1, 0]
    assert "1 are chaotic, and 1 failed" in repr(found) and found.plot().get_xlabel() == "r"


def test_a_species_that_dies_out_or_all_but_does():
    dying = lyapunov_exponents(zoo.Rosenzweig(K=0.25), (0.2, 0.1), horizon=1e4)
    assert_allclose(dying.values, [-0.1, -1], rtol=1e-5)
    assert "come together" in repr(dying) and not dying.warnings
    deep = lyapunov_exponents(zoo.Rosenzweig(K=20.0), (1.0, 1.0), horizon=2e4)
    assert abs(deep.values[0]) < 2 * deep.errors[0] and not deep.chaotic


def test_a_repeated_harvest_gives_the_floquet_exponent():
    def exponent(share):
        harvest = aj.Event(0.3, remove={"x": share})
        return lyapunov_exponents(Stock(), 0.5, horizon=400, events=harvest, period=1)

    assert exponent(0.4).values == pytest.approx(-1.4 - np.log(0.6), rel=1e-6)
    assert exponent(1.0).values == -np.inf and exponent(1.0).warnings


def test_refusals():
    with pytest.raises(aj.InputError, match="without noise"):
        lyapunov_exponents(aj.Stochastic(Stock(), sigma=0.1), 0.5, horizon=10)
    with pytest.raises(aj.InputError, match="shorter than the horizon"):
        lyapunov_exponents(Stock(), 0.5, horizon=10, transient=10)
    with pytest.raises(aj.InputError, match="no derivative"):
        jax.grad(lambda r: lyapunov_exponents(Stock(r=r), 0.5, horizon=10).values[0])(1.0)


@pytest.mark.slow
def test_a_traced_transient_beyond_the_horizon_fails():
    @jax.jit
    def run(transient):
        return lyapunov_exponents(Stock(), 0.5, horizon=10, transient=transient, throw=False)

    assert run(1.0).ok and not run(20.0).ok and np.isnan(run(20.0).values)


class Recalled(aj.Model):
    states = ("x",)
    nonnegative = False
    gain: float = -1.0

    def lags(self):
        return {"earlier": aj.Lag("x", 1.0)}

    def rates(self, t, state, earlier):
        return self.gain * earlier


def test_a_fixed_delay_has_the_exponents_of_its_characteristic_roots():
    found = aj.lyapunov_exponents(Recalled(), 0.0, horizon=400)
    roots = [lambertw(-1, branch).real for branch in (0, 0, 1)]
    np.testing.assert_allclose(found.values, roots, atol=0.02)
