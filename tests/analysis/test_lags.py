import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import lambertw

import aquajax as aj
from aquajax.analysis.equilibria import _delay_roots


class Hutchinson(aj.Model):
    states = ("x",)
    r: float = 1.0
    tau: float = 1.0
    K: float = 1.0

    def lags(self):
        return {"crowd": aj.Lag("x", self.tau)}

    def rates(self, t, state, crowd):
        return self.r * state * (1 - crowd / self.K)


class Blowflies(aj.Model):
    states = ("x",)
    tau: float = 4.0
    stages: int = 0

    def lags(self):
        return {"parents": aj.Lag("x", self.tau, stages=self.stages or None)}

    def rates(self, t, state, parents):
        return 8 * parents * jnp.exp(-parents) - 0.175 * state


class Loop(aj.Model):
    """Two lags in one loop, which feels only the sum of their delays."""

    states = ("x", "y")
    nonnegative = False
    there: float = 0.3
    back: float = 0.2
    cubic: float = -1.0
    gain: float = 2.0
    spin: float = 0.0

    def lags(self):
        return {"sent": aj.Lag("x", self.there), "returned": aj.Lag("y", self.back)}

    def rates(self, t, state, sent, returned):
        x, y = state
        forth = -x - self.gain * returned - self.spin * y
        return forth, -y + sent + self.cubic * sent**3 + self.spin * x


@pytest.mark.parametrize("r, tau", [(1.0, 1.0), (1.0, 2.0), (2e-9, 1e8), (1e9, 4e-8)])
def test_the_rightmost_roots_are_lamberts(r, tau):
    full, empty = aj.equilibria(Hutchinson(r, tau, K=1e6))
    exact = np.sort([lambertw(-r * tau, k) / tau for k in range(-4, 4)])[::-1]
    assert_allclose(full.eigenvalues.real[:4], exact.real[:4], rtol=1e-8)
    assert_allclose(np.abs(full.eigenvalues.imag[:4]), np.abs(exact.imag[:4]), atol=1e-8 * r)
    assert full.stable == (r * tau < np.pi / 2)
    assert_allclose(empty.eigenvalues, [r], rtol=1e-12)


def test_a_delay_of_zero_is_none():
    assert_allclose(aj.steady_state(Hutchinson(tau=0.0), [2.0]).eigenvalues, [-1], rtol=1e-12)


def test_hutchinsons_threshold_and_the_size_of_his_cycle():
    found = aj.hopf(Hutchinson(r=2.0), "tau", (0, 20))
    assert_allclose([found.value, found.frequency], [np.pi / 4, 2], rtol=1e-11)
    assert found.stable_below and "more Hopf points" in found.warnings[0]
    # The amplitude squared is 40 / (3π - 2) for each unit of r τ past the threshold.
    growth = (np.pi / 2) / (1 + np.pi**2 / 4)
    found = aj.hopf(Hutchinson(), "r", (0.1, 3))
    assert -4 * growth / found.lyapunov == pytest.approx(40 / (3 * np.pi - 2), rel=1e-9)
    assert aj.sensitivity(found).elasticities == pytest.approx({"tau": -1, "K": 0}, abs=1e-10)


@pytest.mark.slow
def test_a_threshold_in_the_delay_under_jit_with_its_gradient():
    def threshold(r):
        return aj.hopf(Hutchinson(r=r), "tau", (0.1, 3)).value

    r = np.array([0.8, 1.5])
    found = jax.jit(jax.vmap(jax.value_and_grad(threshold)))(r)
    assert_allclose(found, [np.pi / 2 / r, -np.pi / 2 / r**2], rtol=1e-10)


def test_blowflies_with_a_fixed_delay_and_with_a_gamma_kernel():
    gain = 0.175 * (np.log(8 / 0.175) - 1)
    exact = np.arccos(-0.175 / gain) / np.sqrt(gain**2 - 0.175**2)
    (point,) = aj.continuation(Blowflies(), "tau", (1, 10), state=[4.0]).points
    assert point.kind == "hopf" and point.value == pytest.approx(exact, rel=1e-10)

    def frequency(tau):
        return brentq(lambda w: np.hypot(w, 0.175) * np.hypot(1, w * tau / 20) ** 20 - gain, 0, 1)

    def phase(tau):
        return np.arctan(frequency(tau) / 0.175) + 20 * np.arctan(frequency(tau) * tau / 20) - np.pi

    found = aj.hopf(Blowflies(stages=20), "tau", (1, 10))
    assert found.value == pytest.approx(brentq(phase, 1, 10), rel=1e-9) and found.lyapunov < 0


@pytest.mark.parametrize("cubic", [-1.0, 1.0])
def test_two_lags_and_both_kinds_of_birth(cubic):
    found = aj.hopf(Loop(cubic=cubic), "there", (0, 3), state=(0, 0))
    assert_allclose([found.value, found.frequency], [np.pi / 2 - 0.2, 1], rtol=1e-10)
    assert np.sign(found.lyapunov) == cubic
    curve = aj.threshold_curve(found, "back", (0.1, 1))
    assert_allclose(curve["there"] + curve["back"], np.pi / 2, rtol=1e-9)


def test_every_verb_warns_of_a_delay_too_long_to_check(monkeypatch):
    monkeypatch.setattr(_delay_roots, "MOST", 24)
    model = Loop(there=100.0, gain=0.1, spin=3.0)
    results = [
        aj.equilibria(model),
        aj.steady_state(model, (0, 0)),
        aj.continuation(model, "there", (100, 101), state=(0, 0)),
        aj.stability_map(model, {"there": [100, 101], "back": [0.1, 0.2]}),
    ]
    assert all(any("too many swings" in note for note in found.warnings) for found in results)
