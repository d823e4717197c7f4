"""The model: named states, named parameters, and the rates that tie them."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from aquajax._errors import InputError, unknown
from aquajax._result import as_html
from aquajax.core._outside import notice_changes
from aquajax.core._parameters import Parameter, is_parameter, with_default
from aquajax.core._rates import read_rates
from aquajax.core._slips import check_order
from aquajax.numerics._types import Number, Numbers, PerState, Scalar, State, Values

M = TypeVar("M", bound="Model")

_SETTINGS = ("states", "nonnegative", "default_start", "state_units", "time_unit")
_STATIC_TYPES = (int, bool, str, "int", "bool", "str")


class Model(eqx.Module):
    """A system of rate equations. Subclass it, name the states, and write `rates`.

    ```python
    class Logistic(aj.Model):
        states = ("x",)
        r: float = 0.5
        K: float = aj.param(100.0, unit="kg", bounds=(0, None), doc="carrying capacity")

        def rates(self, t, state):
            (x,) = state
            return (self.r * x * (1 - x / self.K),)
    ```

    Fields annotated `float` are parameters: they can be differentiated and batched, and a new
    value never recompiles. Fields annotated `int`, `bool` or `str` are fixed settings.

    Besides `states`, a class may set `nonnegative` (`False`, or one flag per state, for states
    that can be negative), `default_start`, `state_units` (one per state) and `time_unit`.
    """

    states: ClassVar[tuple[str, ...]] = ()
    nonnegative: ClassVar[bool | tuple[bool, ...]] = True
    default_start: ClassVar[tuple[float, ...] | None] = None
    state_units: ClassVar[tuple[str, ...]] = ()
    time_unit: ClassVar[str] = ""

    @abc.abstractmethod
    def rates(self, t: Scalar, state: State) -> PerState:
        """The rate of change of each state, as a tuple or an array, written with `jax.numpy`."""

    def jump_times(self) -> Any:
        """Times at which `rates` jumps. Solvers find switches by themselves, so this is needed only
        for those inside a loop or a branch of `jax.lax`, and otherwise just saves a few steps."""
        return ()

    def lags(self) -> dict[str, Any]:
        """Delays, as an `aquajax.Lag` by name. `rates` gets each as an argument of that name."""
        return {}

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters' values by name, those of wrapped models included."""
        return {name: entry.value for name, entry in self._table().items()}

    def replace(self, **values: Numbers) -> Self:
        """A copy with the named parameters changed, after checking names and bounds."""
        checked = {
            name: parameter(self, name).checked(value, model_name(self))
            for name, value in values.items()
        }
        changed = with_values(self, checked)
        for layer in layers(changed):
            for cls in type(layer).__mro__:
                if "__check_init__" in vars(cls):
                    vars(cls)["__check_init__"](layer)
        return changed

    def _repr_html_(self) -> str:
        import pandas as pd

        rows = [(p.name, str(p.value), p.unit, p.doc) for p in self._table().values()]
        table = pd.DataFrame(rows, columns=["parameter", "value", "unit", "meaning"])
        kinds = " ".join(type(layer).__name__ for layer in layers(self))
        return as_html([f"{kinds}, with the states {', '.join(self.states)}."], table)

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # A new default for an inherited field counts even without its annotation.
        annotations = inspect.get_annotations(cls)
        for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
            value = vars(cls).get(field.name)
            if (
                field.name not in annotations
                and value is not None
                and not hasattr(value, "__get__")
            ):
                cls.__annotations__ = annotations = annotations | {field.name: field.type}
                setattr(cls, field.name, with_default(field, value))
        for name, annotation in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, dataclasses.MISSING)
            if isinstance(default, dataclasses.Field | float) or "ClassVar" in str(annotation):
                continue
            if name in _SETTINGS or annotation in _STATIC_TYPES:
                setattr(cls, name, eqx.field(default=default, static=True))

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        accepted = inspect.signature(cls.__init__).parameters
        if kwargs and all(p.kind is not p.VAR_KEYWORD for p in accepted.values()):
            for name in kwargs.keys() - accepted.keys():
                raise _unknown_parameter(cls, name, list(accepted)[1:])
        return super().__new__(cls)

    def __check_init__(self) -> None:
        names = self.states
        named = isinstance(names, tuple | list) and all(isinstance(s, str) for s in names)
        if not named or not names or len(set(names)) < len(names):
            raise InputError(
                f"{type(self).__name__}.states is {names!r}. Give each state its own name, in a "
                'tuple: states = ("x", "y"), or states = ("x",) for one.'
            )
        for setting in ("nonnegative", "state_units"):
            value = getattr(self, setting)
            if not isinstance(value, bool) and len(value) not in (0, len(names)):
                raise InputError(
                    f"{type(self).__name__}.{setting} has {len(value)} entries for "
                    f"{len(names)} states. Give one per state."
                )
        for name, entry in Model._table(self).items():
            object.__setattr__(self, name, entry.checked(entry.value, type(self).__name__))

    def _table(self) -> dict[str, Parameter]:
        fields = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {f.name: Parameter.of(f, value) for f, value in fields if is_parameter(f, value)}

    def _own_states(self) -> tuple[str, ...]:
        """The states that the user wrote, without those that wrappers add after them."""
        return tuple(self.states)

    def _extend_start(self, own: Array, t0: ArrayLike) -> Array:
        """A start for every state, from one for the model's own."""
        return own

    def _pasts(self) -> list[tuple[slice, Number, Callable[[Scalar], Scalar]]]:
        """The states, rate and past of each gamma kernel of this layer whose past is a function."""
        return []

    def _coverage(self) -> dict[str, tuple[Values, Values]]:
        """The first and last time of each measured series that drives the model."""
        return {}


class Wrapper(Model):
    """A model that adds something to another, whose parameters keep their plain names.

    Where a name of the wrapper's is taken, the wrapper's gets a suffix: `rate_2`, `rate_3`.
    """

    model: Model
    _outermost: ClassVar[bool] = False

    def rates(self, t: Scalar, state: State) -> State:
        return vector_field(self.model, t, state)

    def jump_times(self) -> Any:
        return self.model.jump_times()

    def lags(self) -> dict[str, Any]:
        return self.model.lags()

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.model.states)

    @property
    def nonnegative(self) -> bool | tuple[bool, ...]:  # type: ignore[override]
        return self.model.nonnegative

    @property
    def default_start(self) -> tuple[float, ...] | None:  # type: ignore[override]
        return self.model.default_start

    @property
    def state_units(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model.state_units

    @property
    def time_unit(self) -> str:  # type: ignore[override]
        return self.model.time_unit

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self.__dataclass_fields__:
            raise AttributeError(name)
        table = self._table()
        return table[name].value if name in table else getattr(self.model, name)

    def _wrap(self, model: Model) -> None:
        """Hold `model`, refusing the combinations that no solver here runs."""
        check_model(model)
        outer, inner = type(self).__name__, type(model).__name__
        if isinstance(model, Wrapper) and model._outermost:
            remedy = (
                "A model can have noise or memory, once, but not both."
                if self._outermost
                else f"Put {inner} outermost: {inner}({outer}(model, ...), ...)."
            )
            raise InputError(f"{outer} over {inner} is not supported. {remedy}")
        self.model = model

    def _added(self) -> dict[str, Parameter]:
        """The wrapper's own parameters."""
        return Model._table(self)

    def _table(self) -> dict[str, Parameter]:
        table = {n: p.inside(lambda w: w.model) for n, p in self.model._table().items()}
        for plain, entry in self._added().items():
            name, copies = plain, 1
            while name in table:
                copies += 1
                name = f"{plain}_{copies}"
            table[name] = dataclasses.replace(entry, name=name)
        return table

    def _own_states(self) -> tuple[str, ...]:
        return self.model._own_states()

    def _extend_start(self, own: Array, t0: ArrayLike) -> Array:
        return self.model._extend_start(own, t0)

    def _coverage(self) -> dict[str, tuple[Values, Values]]:
        return self.model._coverage()


def check_model(model: object) -> None:
    """Refuse anything but an instance of `Model`, and notice changes in what its code reads."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Give a model, not its class: write {model.__name__}() with brackets.")
    if not isinstance(model, Model):
        raise InputError(f"Expected an aquajax.Model, not {type(model).__name__}.")
    notice_changes(model)


def layers(model: Model) -> list[Model]:
    """The model and each that it wraps, outermost first."""
    return [model, *layers(model.model)] if isinstance(model, Wrapper) else [model]


def model_name(model: Model) -> str:
    """The class name of the innermost model."""
    return type(layers(model)[-1]).__name__


def parameter_table(model: Model) -> dict[str, Parameter]:
    """Every parameter by name, with its value, unit, bounds and description."""
    # Binding a method of an Equinox module makes another module, which costs more than the call.
    return type(model)._table(model)


def parameter(model: Model, name: str) -> Parameter:
    """One parameter, or an error that lists the others."""
    table = parameter_table(model)
    if name not in table:
        raise _unknown_parameter(type(layers(model)[-1]), name, list(table))
    return table[name]


def with_values(model: M, values: Mapping[str, object]) -> M:
    """Like `Model.replace`, but the values go in unchecked: for use inside algorithms."""
    if not values:
        return model
    table = parameter_table(model)
    paths = [(table.get(name) or parameter(model, name)).locate for name in values]
    return eqx.tree_at(lambda m: [path(m) for path in paths], model, list(values.values()))


def own_states(model: Model) -> tuple[str, ...]:
    """The states that the user wrote. Those added by a delay come after them."""
    return type(model)._own_states(model)


def state_index(model: Model, name: str, role: str = "state") -> int:
    """The position of a named state, or an error that lists the others."""
    if name not in model.states:
        raise unknown(role, name, model.states, model_name(model))
    return model.states.index(name)


def state_units(model: Model) -> tuple[str, ...]:
    """One unit per state, empty where none is declared."""
    return tuple(model.state_units) or ("",) * len(model.states)


def nonnegative_mask(model: Model) -> np.ndarray:
    """For each state, whether it is a density that cannot be negative."""
    return np.broadcast_to(np.asarray(model.nonnegative, dtype=bool), (len(model.states),))


def jump_array(model: Model) -> Array:
    """The model's declared jump times as one row, in no particular order."""
    return jnp.ravel(jnp.asarray(model.jump_times(), dtype=float))


def vector_field(model: Model, t: ArrayLike, state: Array, lagged: Array | None = None) -> Array:
    """The model's rates as one array with the shape and type of `state`, which is `(states,)`.

    `lagged` has what each of the model's lags sees, in their order; a model with lags needs it.
    """
    if lagged is not None and len(lagged):
        model = _seeing(model, lagged)
    return _read(model, t, state, {})


@final
class _Seeing(Wrapper):
    """A model with lags, and what they see at this moment."""

    lagged: Array = eqx.field(metadata={"parameter": False})

    def rates(self, t: Scalar, state: State) -> State:
        if isinstance(self.model, Wrapper):
            return self.model._lagged_rates(t, state, self.lagged)
        return _read(self.model, t, state, dict(zip(self.model.lags(), self.lagged, strict=True)))


def _seeing(model: Model, lagged: Array) -> Model:
    if not isinstance(model, Wrapper) or hasattr(type(model), "_lagged_rates"):
        return _Seeing(model, lagged)
    return eqx.tree_at(lambda wrapper: wrapper.model, model, _seeing(model.model, lagged))


def _read(model: Model, t: ArrayLike, state: Array, lagged: dict[str, Scalar]) -> State:
    subject, wrapper = f"{model_name(model)}.rates", isinstance(model, Wrapper)
    if not wrapper:
        check_order(subject, model.rates, model.states)
        if not lagged and (lags := model.lags()):
            raise InputError(
                f"{model_name(model)} has the delay {', '.join(lags)}, which this cannot take. "
                "See the manual's table of what each kind of model can do."
            )
    return read_rates(
        lambda t, state: model.rates(t, state, **lagged),
        t,
        state,
        owner=model,
        subject=subject,
        states=model.states,
        densities=None if wrapper else nonnegative_mask(model),
    )


def _unknown_parameter(cls: type, name: str, known: list[str]) -> InputError:
    if isinstance(vars(cls).get(name), int | float) and name not in _SETTINGS:
        return InputError(
            f"{name!r} is not a parameter of {cls.__name__}. To make it one, declare it as "
            f"`{name}: float = ...`; a parameter that is forced cannot also be set."
        )
    return unknown("parameter", name, known, cls.__name__)
