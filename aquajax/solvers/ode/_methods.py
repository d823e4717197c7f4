"""From the `solver`, `dt` and `rtol` that a user gives, to a method ready to step."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, final

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.core._checks import count, plain, positive
from aquajax.numerics._types import Number, PyTree, Values
from aquajax.solvers.ode._diffrax_solvers import Borrowed, Unrolled, ode_terms, prepared
from aquajax.solvers.ode._rosenbrock import RODAS5, Rosenbrock
from aquajax.solvers.ode._runge_kutta import EULER, RK4, RungeKutta

MAX_STEPS = 10**9
TSIT5 = RungeKutta.of(diffrax.Tsit5())

Scheme: TypeAlias = RungeKutta | Rosenbrock | Borrowed
SolverChoice: TypeAlias = str | diffrax.AbstractSolver | None


@final
class Method(eqx.Module):
    """A solver with its settings, each one number or one for each lane.

    `dt` is the step if it is fixed, and else the longest step. A `watchful` method ends a solve
    that turns out to be stiff with the status `STIFF`; run it again by `stiffened()`. `unroll`
    writes the stages out, and `memory`, a power of two, is how many steps a delay can reach back.
    """

    solver: diffrax.AbstractSolver
    dt: Values
    rtol: Values
    max_steps: Values
    adaptive: bool = eqx.field(static=True)
    stiff: bool = eqx.field(static=True, default=False)
    watchful: bool = eqx.field(static=True, default=False)
    unroll: bool = eqx.field(static=True, default=False)
    memory: int = eqx.field(static=True, default=1024)

    @property
    def scheme(self) -> Scheme:
        if self.stiff:
            return RODAS5
        if isinstance(self.solver, Unrolled):
            return self.solver.scheme.written_out() if self.unroll else self.solver.scheme
        return EULER if isinstance(self.solver, diffrax.Euler) else Borrowed(self.solver)

    def stiffened(self) -> "Method":
        return dataclasses.replace(self, stiff=True, watchful=False)

    def for_long_legs(self, legs: int) -> "Method":
        """The default method at order 8, if a run in so many `legs` leaves room for its steps and
        the tolerance is fine enough to repay their 13 stages."""
        pays = self.watchful and legs <= 32 and self.rtol <= 1e-5 and np.isinf(self.dt)
        return dataclasses.replace(self, solver=_HIGH_ORDER) if pays else self

    def terms(self, field: Callable[..., PyTree]) -> diffrax.AbstractTerm:
        """`field` as the terms that `solver` takes."""
        return ode_terms(self.solver, field)


_DEFAULT, _HIGH_ORDER = Unrolled(TSIT5), Unrolled(RungeKutta.of(diffrax.Dopri8()))
_FIXED: dict[str, Callable[[], diffrax.AbstractSolver]] = {
    "euler": diffrax.Euler,
    "heun": diffrax.Heun,
    "rk4": lambda: Unrolled(RK4),
}


def choose_method(
    solver: SolverChoice = None,
    dt: Number | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> Method:
    """Check the options of an ODE solve, and fill in those not given."""
    chosen: diffrax.AbstractSolver
    if solver is None or solver == "stiff":
        chosen, adaptive = (_DEFAULT if solver is None else diffrax.Kvaerno5()), True
    elif isinstance(solver, diffrax.AbstractSolver):
        chosen = solver
        adaptive = dt is None and isinstance(solver, diffrax.AbstractAdaptiveSolver)
    elif isinstance(solver, str) and solver in _FIXED:
        chosen, adaptive = _FIXED[solver](), False
    else:
        raise unknown("solver", solver, [*_FIXED, "stiff", "a solver such as diffrax.Dopri8()"])
    if not adaptive and dt is None:
        name = solver if isinstance(solver, str) else type(solver).__name__
        raise InputError(f"The solver {name!r} takes fixed steps. Give their size, as in dt=0.01.")
    if not adaptive and rtol is not None:
        raise InputError("rtol has no effect on fixed steps. Give either rtol or dt.")

    rtol = _tolerance(rtol)
    if max_steps is None:
        implicit = isinstance(chosen, diffrax.AbstractImplicitSolver)
        max_steps = (200_000 if implicit else 1_000_000) if adaptive else MAX_STEPS
    return Method(
        solver=prepared(chosen, rtol),
        dt=np.asarray(np.inf) if dt is None else positive(dt, "dt"),
        rtol=np.asarray(rtol),
        max_steps=np.asarray(count(max_steps, "max_steps", most=MAX_STEPS), np.int32),
        adaptive=adaptive,
        stiff=isinstance(solver, str) and solver == "stiff",
        watchful=solver is None,
    )


def _tolerance(rtol: float | None) -> float:
    double = jnp.result_type(float) == jnp.float64
    if rtol is None:
        return 1e-10 if double else 5e-7
    least = 1e-14 if double else 5e-7
    if not least <= positive(plain(rtol, "rtol"), "rtol") <= 0.1:
        hint = "" if double else " JAX is in float32: call aquajax.setup() first to get float64."
        raise InputError(f"rtol is {rtol:g}. Give a tolerance from {least:g} to 0.1.{hint}")
    return float(rtol)
