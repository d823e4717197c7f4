"""What the user asked to fit, checked as far as it can be without the records."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, final

import numpy as np

from aquajax._errors import InputError
from aquajax.calibration.problem._priors import Prior
from aquajax.calibration.problem._signal import Signal
from aquajax.core._checks import as_floats, count, finite, plain
from aquajax.core._events import Event
from aquajax.core._forced import Series, Steps
from aquajax.core._model import Model
from aquajax.numerics._types import Number, Numbers, Scalar, Seed, State

if TYPE_CHECKING:
    import diffrax

T = TypeVar("T")

Observing: TypeAlias = str | Callable[[Model, Scalar, State], Number]
KnownStart: TypeAlias = Numbers | Mapping[str, Number | str] | None
Events: TypeAlias = Event | Sequence[Event] | Mapping[str, Event | Sequence[Event]] | None
Solver: TypeAlias = "str | diffrax.AbstractSolver | None"
Planned: TypeAlias = float | Series | Steps
# Values by the name of a pond. The key `None` stands for every pond.
ByPond: TypeAlias = Mapping[str | None, T]
# The options that name parameters.
BY_PARAMETER = ("free", "fixed", "bounds", "priors", "pooling", "inputs")


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Search:
    """Where the search starts, and what takes it downhill."""

    starts: int | Mapping[str, Numbers] | None = None
    key: Seed = None
    optimiser: object = None
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            object.__setattr__(self, "steps", count(self.steps, "steps", most=10**6))


class Plan(NamedTuple):
    """What is to happen beyond the records."""

    inputs: Mapping[str, ByPond[Signal]]
    events: ByPond[tuple[Event, ...]]


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """All that was asked of one model's fit. Most fields are the arguments of `fit`.

    `trained` names the networks that have been trained, with how many of their last weights are
    still unknowns.
    """

    model: Model
    name: str
    free: Sequence[str] | None = None
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    priors: Mapping[str, Prior] = dataclasses.field(default_factory=dict)
    y0: KnownStart = None
    start_time: float | None = None
    observe: Mapping[str, Observing] = dataclasses.field(default_factory=dict)
    inputs: Mapping[str, str] | None = None
    events: ByPond[tuple[Event, ...]] = dataclasses.field(default_factory=dict)
    error: str | Mapping[str, str] | None = None
    df: float = 4.0
    weighted: bool = False
    pooling: str | Mapping[str, str] | None = None
    solver: Solver = None
    dt: float | None = None
    level: float = 0.95
    search: Search = Search()
    plan: Plan = Plan({}, {})
    trained: Mapping[str, int] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        start, inputs = self.start_time, _by_name(self.inputs, "inputs")
        settled = {
            "free": _names(self.free),
            "fixed": {n: finite(v, f"The fixed {n!r}") for n, v in _by_name(self.fixed, "fixed")},
            "bounds": {n: _bounds(n, pair) for n, pair in _by_name(self.bounds, "bounds")},
            "priors": {n: _prior(n, prior) for n, prior in _by_name(self.priors, "priors")},
            "observe": dict(_by_name(self.observe, "observe")),
            "inputs": None if self.inputs is None else {n: _column(n, c) for n, c in inputs},
            "events": events_by_pond(self.events),  # type: ignore[arg-type]
            "df": number(self.df, "df", 1, 1000),
            "weighted": bool(self.weighted),
            "start_time": None if start is None else number(start, "start_time"),
            "dt": None if self.dt is None else number(self.dt, "dt", 1e-300),
            "level": checked_level(self.level),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    @property
    def start_columns(self) -> dict[str, str]:
        """The column that gives each start that comes from one, by state."""
        given = self.y0 if isinstance(self.y0, Mapping) else {}
        return {state: column for state, column in given.items() if isinstance(column, str)}


def number(value: object, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """`value` as one finite float within `[low, high]`."""
    checked = finite(plain(value, name), name, low, high)
    if np.ndim(checked):
        raise InputError(f"{name} must be one number, not {np.size(checked)}.")
    return float(checked)


def checked_level(level: object) -> float:
    """The probability that an interval is to hold."""
    return number(level, "level", 0.01, 0.9999)


def events_by_pond(events: Events) -> dict[str | None, tuple[Event, ...]]:
    """`events=` in one form, whether it was an event, a list, or a dictionary of those by pond."""
    found: dict[str | None, tuple[Event, ...]] = {}
    for pond, given in _by_pond(events).items():
        listed: tuple = (
            tuple(given) if isinstance(given, list | tuple) else (given,) * (given is not None)
        )
        if not all(isinstance(event, Event) for event in listed):
            raise InputError(
                "events must be a list of aquajax.Event, or a dictionary of such lists by pond."
            )
        found |= {pond: listed} if listed else {}
    return found


def checked_plan(
    inputs: Mapping[str, Planned | Mapping[str, Planned]] | None, events: Events
) -> Plan:
    signals = {
        name: {pond: Signal.of(value, name) for pond, value in _by_pond(given).items()}
        for name, given in _by_name(inputs, "inputs")
    }
    return Plan(signals, events_by_pond(events))


def _by_pond(given: object) -> dict[str | None, object]:
    if isinstance(given, Mapping):
        return {None if pond is None else str(pond): value for pond, value in given.items()}
    return {None: given}


def _names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    if names is None or isinstance(names, str):
        return names if names is None else (names,)
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise InputError(
            "free must be a list of names, as in free=['r', 'K']. Give their limits in bounds= "
            "and their priors in priors=."
        )
    return tuple(dict.fromkeys(names))


def _by_name(given: Mapping[str, T] | None, option: str) -> Iterable[tuple[str, T]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{option} must be a dictionary by name, not {given!r:.80}.")
    return (given or {}).items()


def _column(name: str, column: object) -> str:
    if not isinstance(column, str):
        raise InputError(
            f"The input {name!r} is {column!r:.60}, not the name of a column. To hold a parameter "
            "at a number use fixed=, and to drive it by a function of time use aquajax.Forced."
        )
    return column


def _bounds(name: str, pair: object) -> tuple[float, float]:
    if isinstance(pair, tuple | list) and len(pair) == 2:
        ends = [
            e if given is None else given for given, e in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        low, high = as_floats(ends, f"The bounds of {name!r}")
        if np.ndim(low) == 0 and low < high:
            return float(low), float(high)
    raise InputError(
        f"The bounds of {name!r} are {pair!r:.80}. Give (lower, upper), lower first, with None "
        "for an open end."
    )


def _prior(name: str, prior: object) -> Prior:
    if not isinstance(prior, Prior):
        raise InputError(
            f"The prior of {name!r} is {prior!r:.80}. Give aquajax.Normal(mean, sd) or "
            "aquajax.LogNormal(median, log_sd); for a uniform prior give bounds."
        )
    return prior
