"""Models from outside the catalogue whose equilibria and thresholds are known."""

import jax.numpy as jnp

import aquajax as aj


class Brusselator(aj.Model):
    states = ("x", "y")
    a: float = 1.0
    b: float = 1.5

    def rates(self, t, state):
        x, y = state
        return self.a - (self.b + 1) * x + x**2 * y, self.b * x - x**2 * y


class Rosenzweig(aj.Model):
    """The predator invades at K = h m / (e - m), and cycles begin at K = h + twice that.

    `prey`, `predator` and `clock` change the units of the states and of time.
    """

    states = ("x", "y")
    K: float = 1.0
    h: float = 0.5
    e: float = 0.6
    m: float = 0.3
    prey: float = 1.0
    predator: float = 1.0
    clock: float = 1.0

    def rates(self, t, state):
        x, y = state[0] / self.prey, state[1] / self.predator
        eaten = x * y / (self.h + x)
        growth = x * (1 - state[0] / self.K) - eaten, self.e * eaten - self.m * y
        return growth[0] * self.prey * self.clock, growth[1] * self.predator * self.clock


class Lorenz(aj.Model):
    states = ("x", "y", "z")
    nonnegative = False
    s: float = 10.0
    r: float = 0.5
    b: float = 8 / 3

    def rates(self, t, state):
        x, y, z = state
        return self.s * (y - x), x * (self.r - z) - y, x * y - self.b * z


class Jerk(aj.Model):
    states = ("x", "y", "z")
    nonnegative = False
    a: float = 2.0

    def rates(self, t, state):
        x, y, z = state
        return y, z, -self.a * z - y - x + x**2


class Catalytic(aj.Model):
    states = ("x", "y", "s")
    q: float = 2.204678

    def rates(self, t, state):
        x, y, s = state
        z = 1 - x - y - s
        return (
            5 * z**2 - 2 * x**2 - 10 * x * y,
            self.q * z - 0.1 * y - 10 * x * y,
            0.0675 * (z - 0.4 * s),
        )


CATALYTIC_START = (0.001137, 0.891483, 0.062345)


class Saddle(aj.Model):
    states = ("x", "y")
    nonnegative = False
    p: float = 0.3

    def rates(self, t, state):
        return (1 + self.p) * state[0], -state[1]


class Budworm(aj.Model):
    states = ("x",)
    r: float = 0.5
    K: float = 10.0

    def rates(self, t, state):
        (x,) = state
        return (self.r * x * (1 - x / self.K) - x**2 / (1 + x**2),)


class Allee(aj.Model):
    """Harvested at the rate E; the stock collapses at E = (K - A)^2 / (4 A K)."""

    states = ("x",)
    A: float = 2e5
    K: float = 1e6
    E: float = 0.0

    def rates(self, t, state):
        (x,) = state
        return (x * (x / self.A - 1) * (1 - x / self.K) - self.E * x,)


class Chemostat(aj.Model):
    """Haldane uptake: washout is invaded below D = 5/31, and the fold is at D = 1/3."""

    states = ("S", "X")
    D: float = 0.25

    def rates(self, t, state):
        S, X = state
        uptake = S / (1 + S + S**2) * X
        return self.D * (5 - S) - uptake / 0.4, uptake - self.D * X


class ClosedPond(aj.Model):
    """N + P + 2 Z never changes."""

    states = ("N", "P", "Z")
    default_start = (1.0, 0.5, 0.25)
    d: float = 0.2

    def rates(self, t, state):
        N, P, Z = state
        uptake, grazing = N * P / (1 + N), P * Z / (0.5 + P)
        return (
            2 * self.d * Z + 0.1 * P - uptake,
            uptake - grazing - 0.1 * P,
            grazing / 2 - self.d * Z,
        )


class Window(aj.Model):
    """Unstable only while p is within `width` of 0.37; l1 is twice `cubic`."""

    states = ("x", "y")
    nonnegative = False
    p: float = 0.0
    width: float = 1e-3
    cubic: float = -1.0

    def rates(self, t, state):
        x, y = state
        growth = self.width**2 - (self.p - 0.37) ** 2 + self.cubic * (x**2 + y**2)
        return growth * x - 2 * y, 2 * x + growth * y


class Competitors(aj.Model):
    """Weak competition, so that every subset of the species has an equilibrium."""

    states = tuple("abcdef")
    c: float = 0.1

    def rates(self, t, state):
        return state * (1 - state - self.c * (jnp.sum(state) - state))


class Seasonal(aj.Model):
    states = ("x",)
    r: float = 1.0

    def rates(self, t, state):
        return self.r * state * (1 + jnp.sin(t) - state)


class Puzzle(aj.Model):
    """Several hard cases in one class of three states, so that they share one compile.

    `case` 0 is Lorenz's system, 1 the catalytic oscillator, 2 a brief instability, 3 a neutral
    saddle, and 4 a Hopf point on a branch that exists only for p between 0.5 and 0.52.
    """

    states = ("x", "y", "z")
    nonnegative = False
    case: float = 0.0
    p: float = 0.5

    def rates(self, t, state):
        x, y, z = state
        swing = z**2 - 5e-5
        cases = [
            Lorenz(r=self.p).rates(t, state),
            Catalytic(q=self.p).rates(t, state),
            (*Window(p=self.p).rates(t, state[:2]), -z),
            (*Saddle(p=self.p).rates(t, state[:2]), -3 * z),
            (swing * x - y, x + swing * y, z * ((self.p - 0.5) * (0.52 - self.p) - z**2)),
        ]
        return jnp.select([self.case == i for i in range(5)], [jnp.stack(c) for c in cases])


class FoodChain(aj.Model):
    """Hastings and Powell's chain. Cycles may begin with or without the top predator."""

    states = ("x", "y", "z")
    K: float = 1.0
    a1: float = 5.0
    b1: float = 3.0
    a2: float = 0.1
    b2: float = 2.0
    d1: float = 0.4
    d2: float = 0.01

    def rates(self, t, state):
        x, y, z = state
        grazed, hunted = self.a1 * x * y / (1 + self.b1 * x), self.a2 * y * z / (1 + self.b2 * y)
        return x * (1 - x / self.K) - grazed, grazed - hunted - self.d1 * y, hunted - self.d2 * z


class Twins(aj.Model):
    """Two separate branches, with Hopf points at p = u where s = 1, and p = v where s = -1."""

    states = ("s", "x", "y")
    nonnegative = False
    p: float = 0.0
    u: float = 1.0
    v: float = 5.0

    def rates(self, t, state):
        s, x, y = state
        growth = self.p - (self.u * (1 + s) + self.v * (1 - s)) / 2 - x**2 - y**2
        return s - s**3, growth * x - y, growth * y + x


class Centre(aj.Model):
    """At p = 0 it is Lotka and Volterra's, so every Lyapunov coefficient is zero."""

    states = ("x", "y")
    p: float = 0.1

    def rates(self, t, state):
        x, y = state
        return x * (1.3 - 0.7 * y + self.p * (x - 2)), y * (0.3 * x - 0.9)
