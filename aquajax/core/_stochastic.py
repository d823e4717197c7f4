"""Itô noise on any model."""

from collections.abc import Callable, Mapping
from typing import ClassVar, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from aquajax._errors import InputError, unknown
from aquajax.core._checks import finite
from aquajax.core._functions import as_pytree
from aquajax.core._model import Model, Wrapper, model_name, nonnegative_mask, own_states
from aquajax.core._parameters import param
from aquajax.numerics._trees import is_traced
from aquajax.numerics._types import Numbers, Scalar, State, Values

Diffusion: TypeAlias = Callable[[Scalar, State], Numbers]

_KINDS = ("proportional", "additive")


@final
class Stochastic(Wrapper):
    """A model with Itô noise: `dy = rates dt + sigma y dW`, with a noise of its own for each state.

    ```python
    aj.Stochastic(m, sigma=0.1)                          # one strength for every state
    aj.Stochastic(m, sigma={"x": 0.1})                   # or [0.1, 0.0]: one for each
    aj.Stochastic(m, sigma=0.1, correlation=0.8)         # or a matrix
    aj.Stochastic(m, sigma=0.1, diffusion="additive")    # sigma dW
    aj.Stochastic(m, sigma=0.1, diffusion=lambda t, state: jnp.sqrt(state))
    ```

    A function returns one value per state, or a matrix with a row per state and a column per
    noise; `sigma` multiplies its rows, and may then be left out. `correlation` is that of the
    noises. The states that a delay adds get no noise.

    For an ensemble, `sigma` may be an array with a leading axis over the paths.
    """

    diffusion: Diffusion | None = eqx.field(metadata={"parameter": False})
    correlation: Values | None = eqx.field(metadata={"parameter": False})
    kind: str = eqx.field(static=True)
    sigma: Values = param(bounds=(0, None), doc="strength of the noise")
    _outermost: ClassVar[bool] = True

    def __init__(
        self,
        model: Model,
        sigma: Numbers | Mapping[str, Numbers] | None = None,
        *,
        diffusion: str | Diffusion = "proportional",
        correlation: Numbers | None = None,
    ) -> None:
        self._wrap(model)
        if callable(diffusion):
            self.kind, self.diffusion = "custom", as_pytree(diffusion, "diffusion")
        elif isinstance(diffusion, str) and diffusion in _KINDS:
            self.kind, self.diffusion = diffusion, None
        else:
            raise unknown("diffusion", diffusion, [*_KINDS, "a function of (t, state)"])
        if sigma is None and self.diffusion is None:
            raise InputError("Give the strength of the noise, as in Stochastic(model, sigma=0.1).")
        self.sigma = _listed_sigma(model, 1.0 if sigma is None else sigma)
        noises = _count_noises(self.diffusion, len(own_states(model)))
        self.correlation = None if correlation is None else _correlation(correlation, noises)

    def __check_init__(self) -> None:
        shape, own = np.shape(self.sigma), len(own_states(self))
        if 0 in shape or len(shape) > 2 or shape[1:] not in ((), (1,), (own,)):
            raise _wrong_sigma(self, shape)


def drift(model: Model) -> Model:
    """The model without its noise."""
    return model.model if isinstance(model, Stochastic) else model


def state_sigmas(model: Stochastic) -> Array:
    """One strength per state; zero for the states that a delay adds."""
    own = len(own_states(model))
    if jnp.shape(model.sigma) not in ((), (1,), (own,)):
        raise _wrong_sigma(model, jnp.shape(model.sigma))
    return pad_states(model, jnp.broadcast_to(model.sigma, own))


def noise_count(model: Stochastic) -> int:
    """The number of Brownian motions that drive the model."""
    return _count_noises(model.diffusion, len(own_states(model)))


def diffusion_matrix(model: Stochastic, t: ArrayLike, state: Array) -> Array:
    """`g` in `dy = rates dt + g dW` for independent `dW`: a row per state, a column per noise."""
    shape = _unscaled(model, t, state)
    matrix = jnp.diag(shape) if shape.ndim == 1 else shape
    if model.correlation is not None:
        matrix = matrix @ _factor(model.correlation)
    return (state_sigmas(model)[:, None] * pad_states(model, matrix)).astype(state.dtype)


def noise_term(model: Stochastic, t: ArrayLike, state: Array, increments: Array) -> Array:
    """The diffusion matrix times independent `increments`, without forming the matrix."""
    shape, increments = _unscaled(model, t, state), correlated(model, increments)
    own = shape * increments if shape.ndim == 1 else shape @ increments
    return (state_sigmas(model) * pad_states(model, own)).astype(state.dtype)


def noise_variances(model: Stochastic, t: ArrayLike, state: Array) -> Array:
    """The variance that the noise gives each state in unit time."""
    shape = _unscaled(model, t, state)
    if shape.ndim > 1:
        return (diffusion_matrix(model, t, state) ** 2).sum(axis=1)
    return ((state_sigmas(model) * pad_states(model, shape)) ** 2).astype(state.dtype)


def correlated(model: Stochastic, increments: Array) -> Array:
    """Independent `increments`, one per noise, mixed so as to have the model's correlation."""
    return increments if model.correlation is None else _factor(model.correlation) @ increments


def pad_states(model: Model, own: Array) -> Array:
    """Rows for the model's own states, followed by zeros for those that a delay adds."""
    added = jnp.zeros((len(model.states) - len(own), *own.shape[1:]), own.dtype)
    return jnp.concatenate([own, added]) if len(added) else own


def _unscaled(model: Stochastic, t: ArrayLike, state: Array) -> Array:
    """The diffusion of the model's own states, before `sigma` and the correlation."""
    own = state[: len(own_states(model))]
    if model.diffusion is not None:
        # A density that has overshot zero has the noise of an empty one, since roots end there.
        below = nonnegative_mask(model)[: len(own)] & (own < 0)
        return _user_diffusion(model.diffusion, t, jnp.where(below, 0, own))
    return own if model.kind == "proportional" else jnp.ones(own.shape, own.dtype)


def _factor(correlation: Values) -> Array:
    """Cholesky's factor, by a recurrence that also takes noises that are perfectly correlated."""
    rest, columns = jnp.asarray(correlation), []
    for j in range(len(rest)):
        free = rest[j, j] > 64 * jnp.finfo(rest.dtype).eps
        columns.append(jnp.where(free, rest[:, j] / jnp.sqrt(jnp.where(free, rest[j, j], 1)), 0))
        rest = rest - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def _user_diffusion(function: Diffusion, t: ArrayLike, own: Array) -> Array:
    try:
        value = jnp.atleast_1d(jnp.asarray(function(jnp.asarray(t), own), own.dtype))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "The diffusion uses plain Python or NumPy on a value that JAX traces. Write it with "
            "jax.numpy."
        ) from error
    if value.ndim > 2 or len(value) != len(own) or not value.size:
        raise InputError(
            f"The diffusion returns shape {value.shape} for {len(own)} states. Return one value "
            "per state, or a matrix with a row per state and a column per noise."
        )
    return value


def _count_noises(function: Diffusion | None, own: int) -> int:
    if function is None:
        return own
    shape = eqx.filter_eval_shape(
        lambda f: _user_diffusion(f, jnp.zeros(()), jnp.ones(own)), function
    )
    return shape.shape[-1]


def _listed_sigma(model: Model, sigma: Numbers | Mapping[str, Numbers]) -> Values:
    """`sigma` with names resolved. A list is always one per state; only an array is a batch."""
    own = own_states(model)
    if isinstance(sigma, Mapping):
        for name in sigma.keys() - own:
            raise unknown("state", name, own, model_name(model))
        values = [finite(sigma.get(name, 0.0), f"The sigma of {name!r}") for name in own]
        xp = jnp if is_traced(values) else np
        return xp.stack(xp.broadcast_arrays(*values), axis=-1)
    if isinstance(sigma, list | tuple):
        listed = finite(sigma, "sigma")
        if listed.shape[-1] not in (1, len(own)):
            raise _wrong_sigma(model, listed.shape)
        return listed
    return sigma  # type: ignore[return-value]


def _wrong_sigma(model: Model, shape: tuple[int, ...]) -> InputError:
    own = own_states(model)
    return InputError(
        f"sigma has shape {shape}, but {model_name(model)} has {len(own)} states "
        f"({', '.join(own)}). Give one number or one per state; for an ensemble, an array of shape "
        f"(paths, 1) or (paths, {len(own)}) gives each path its own."
    )


def _correlation(given: Numbers, noises: int) -> Values:
    value = finite(given, "The correlation", -1 - 1e-12, 1 + 1e-12)
    if np.ndim(value) == 0:
        value = value * (1 - np.eye(noises)) + np.eye(noises)
    if np.shape(value) != (noises, noises):
        raise InputError(
            f"The correlation has shape {np.shape(value)} for {noises} noises. Give one number for "
            f"every pair, or a {noises} by {noises} matrix."
        )
    if is_traced(value):
        return value
    if not (np.allclose(value, value.T) and np.allclose(np.diag(value), 1)):
        raise InputError("The correlation matrix must be symmetric, with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(value)[0]) < -1e-7:
        raise InputError(
            f"No noises can have these correlations: the matrix has the eigenvalue {least:.3g}, "
            "below zero. Make the correlations weaker."
        )
    return value
