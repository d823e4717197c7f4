"""What else the records know: feed, numbers, water and catch, recognised from headings."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from aquajax._errors import InputError
from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known


@dataclasses.dataclass(frozen=True)
class Part:
    """A role that a further column can play.

    Attributes:
        words: A heading needs one of these,
        beside: and may have these as well, but no others.
        unit: The unit that models are given it in.
        usual: The unit that it is taken to have where none is written.
        amount: Whether it adds up over a period, as against being a level at one time.
    """

    words: frozenset[str]
    beside: frozenset[str] = frozenset()
    unit: str = ""
    usual: str = ""
    amount: bool = False


_HEADS = known.NUMBER | known.FISH | known.COUNT | {"pl", "total"}
_MASS = known.WEIGHT | known.BIOMASS | {"qty", "quantity", "amount", "total"}
_ANY = known.MEAN - {"per", "individual", "ind"} | {"of", "the", "in", "period", "actual", "pond"}
_WATER = known.word_set("water agua eau wasser sea surface dissolved disuelto dissous")
_FEED = known.word_set("feed fed food alimento aliment ração futter fôr pakan yem корм 饲料")
_DEAD = known.word_set("""deaths dead died mortality mortalities morts mort muertos mortalidad
    mortalidade døde kematian mati""")
_ALIVE = known.word_set("""alive live living remaining left surviving survivors population stock
    closing final end standing""")
_STOCKED = known.word_set("stocked stocking seed seeds fry initial sembrados tebar benur")
_HARVEST = known.word_set("harvest harvested cosecha panen")
_HEAT = known.word_set("temperature temp temperatura température temperatur suhu sıcaklık 水温")
_OXYGEN = known.word_set("oxygen do oxígeno oxygène oxigênio sauerstoff oksygen oksigen 溶氧")
_GIVEN = known.word_set("given used consumed intake eaten offered supplied consumption")

ROLES: Mapping[str, Part] = {
    "feed": Part(_FEED, _MASS | _GIVEN, "g", "kg", amount=True),
    "deaths": Part(_DEAD, _HEADS, amount=True),
    "stocked_fish": Part(_STOCKED, _HEADS),
    "harvested_fish": Part(_HARVEST, _HEADS - {"total"}, amount=True),
    "harvest": Part(_HARVEST, _MASS - known.WEIGHT | {"partial"}, "g", "kg", amount=True),
    "fish": Part(_ALIVE | known.FISH, _HEADS),
    "temperature": Part(_HEAT, _WATER, "°C", "°C"),
    "oxygen": Part(_OXYGEN, _WATER, "mg/L", "mg/L"),
    "salinity": Part(known.word_set("salinity salinidad salinitas"), _WATER),
    "ph": Part(known.word_set("ph"), _WATER),
    "catch": Part(known.word_set("catch catches landings captura"), _MASS, amount=True),
    "effort": Part(known.word_set("effort esfuerzo"), frozenset({"fishing", "total"}), amount=True),
    "area": Part(known.word_set("area área luas superficie"), _WATER, "m2", "m2"),
    "volume": Part(known.word_set("volume volumen"), _WATER | known.POND, "m3", "m3"),
}
_UNIT_AT_END = re.compile(
    r"[ _.]+(?:(?P<C>(?:deg(?:rees)?[ _]?|°)?c|celsius)|(?P<F>(?:deg(?:rees)?[ _]?|°)?f|fahrenheit)"
    r"|(?P<mg>mg[ _/]?(?:per[ _])?l|ppm)|(?P<own>m2|m3|ha|acres?|ppt|psu|kg|g|t|tonnes|lb))$",
    re.IGNORECASE,
)
_A_DAY = re.compile(r"daily|(?:/|[ _]per[ _])(?:day|d)$", re.IGNORECASE)
_SPELLED = {"C": "°C", "F": "°F", "mg": "mg/L"}
_DEGREES = {"c": 1.0, "f": 5 / 9}
_SIZES: Mapping[str, Mapping[str, float]] = {
    "mg/L": {"mg/l": 1.0, "ppm": 1.0, "mg l-1": 1.0, "g/m3": 1.0},
    "m2": {"m2": 1.0, "sqm": 1.0, "ha": 1e4, "acre": 4046.8564224, "acres": 4046.8564224},
    "m3": {"m3": 1.0, "l": 1e-3},
}


def recognise(
    units: Mapping[str, str], *, daily: bool = False
) -> tuple[dict[str, str], dict[str, str]]:
    """The column that plays each role, and the units that their names end in.

    `units` has each column's unit by name. A role that two columns could play goes to neither.
    An amount for a day is one for the period only where the rows are `daily`.
    """
    found: dict[str, list[str]] = {}
    implied = {}
    for name, written in units.items():
        bare, unit = (name, written) if written else _split(name)
        per_period = (_A_DAY.sub("", text) if daily else text for text in (bare, unit))
        if role := role_of(*per_period):
            found.setdefault(role, []).append(name)
            implied[name] = unit
    return {role: names[0] for role, names in found.items() if len(names) == 1}, implied


def role_of(name: str, unit: str = "") -> str | None:
    """The role of a column with this name and unit, if it has one."""
    if "%" in name:
        return None
    words = set(known.split_words(re.sub(r"(?i)\bo2\b|\bd\.o\b", "oxygen", name)))
    for role, part in ROLES.items():
        fits = words & part.words and words <= part.words | part.beside | _ANY
        if fits and _suits(role, words, unit):
            return role
    return None


def amounts_among(roles: Mapping[str, str]) -> tuple[str, ...]:
    """The columns whose roles make them amounts."""
    return tuple(name for role, name in roles.items() if ROLES[role].amount)


def in_standard_unit(role: str, values: np.ndarray, unit: str) -> np.ndarray:
    """A column's values in the unit of its role."""
    part = ROLES[role]
    if not part.unit:
        return values
    scale = _scale(part, unit)
    if scale is None:
        raise InputError(f"The {role} is in {unit!r}. Give it in {part.usual}.")
    return (values - 32 * (_temperature_scale(unit) == "f")) * scale


def _split(name: str) -> tuple[str, str]:
    found = _UNIT_AT_END.search(name)
    if found is None:
        return name, ""
    return name[: found.start()], _SPELLED.get(found.lastgroup or "", found["own"])


def _suits(role: str, words: set[str], unit: str) -> bool:
    """Feed in "% of body weight" is no amount of feed, nor is a harvest in kg a number of fish."""
    part = ROLES[role]
    if part.unit:
        return _scale(part, unit) is not None
    if not part.beside >= known.NUMBER:
        return True
    counts = bool(words & _HEADS) or role == "deaths" or words <= {"alive", "population", "stocked"}
    # "Fish no" numbers the fish as often as it counts them.
    numbered = role == "fish" and bool(words & {"no", "nr", "id"}) and not words & _ALIVE
    return counts and not numbered and not _units.is_unit(unit)


def _scale(part: Part, unit: str) -> float | None:
    unit = unit or part.usual
    if part.unit == "°C":
        return _DEGREES.get(_temperature_scale(unit))
    if part.unit in _SIZES:
        return _SIZES[part.unit].get(known.fold(unit).replace("^", ""))
    return None if "/" in unit or " per " in unit else _units.ratio(unit, part.unit)


def _temperature_scale(unit: str) -> str:
    """The letter of a unit such as "deg C" or "Fahrenheit"."""
    name = re.sub(r"deg(rees)?|[°o ]", "", known.fold(unit))
    return name[0] if name in ("celsius", "fahrenheit") else name
