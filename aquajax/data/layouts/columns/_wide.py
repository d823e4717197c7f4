"""Recognising wide tables, which have a column for each weighing, pond or fish."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence

import numpy as np

from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._cells import parse_number
from aquajax.data.values._column import Column
from aquajax.data.values._dates import is_date, is_serial
from aquajax.data.values._headings import Heading, Role, parse_weighing

_SHORT_NAME = re.compile(r"#?\s?(?P<letters>[^\W\d_]{0,2})[ _-]?\d+(?:\.\d+)?[A-Za-z]?")
_STATE_LETTERS = ("x", "y", "z", "u", "n", "s")
_NUMBERED_FISH = re.compile(r"(fish|f|sample|specimen|ind|w|wt|weight|fishweight)\d+(weight|wt)?")
_SIZE_WORDS = re.compile(
    r"(?<![^\W_])(?:(?:mean|avg|average|body)[ _.]*)?(?:weight|wt|abw|mbw|length)(?![^\W_])",
    re.IGNORECASE,
)
_NOT_A_POND = known.DERIVED | known.OTHER_QUANTITY | known.LENGTH | known.SUMMARY | known.COUNT
_ROWS_JUDGED = 200


def heading_date(heading: Heading) -> str | None:
    """The date in a heading such as "19/06/2021", "Weight 2021-06-19" or "44366"."""
    for text in (heading.name, _SIZE_WORDS.sub("", heading.name).strip(" _()")):
        if is_date(text) or len(text) in (5, 8) and is_serial(text):
            return text
    return None


def weighing_columns(columns: Sequence[Column]) -> list[Column]:
    """The columns whose headings are times, keeping to weights where there are lengths too."""
    columns = [c for c in columns if c.holds != "date"]
    if len(dated := [c for c in columns if heading_date(c.heading)]) > 1:
        return dated
    timed = {c: found for c in columns if (found := parse_weighing(c.heading))}
    weights = [c for c, found in timed.items() if set(found.rest) <= known.WEIGHT | {"x"}]
    if len(weights) > 1:
        return weights
    return list(timed) if len({found.rest for found in timed.values()}) == 1 else []


def spell_out_times(columns: Sequence[Column]) -> bool:
    """Whether headings say "Day 7" or give dates, and so cannot be the names of ponds."""
    return len(columns) > 1 and all(
        heading_date(c.heading) or (found := parse_weighing(c.heading)) and len(found.unit) > 1
        for c in columns
    )


def fish_columns(columns: Sequence[Column], *, has_ponds: bool) -> list[Column]:
    """The columns such as "Fish 1". Beside a column of ponds, "W1" and "1" are fish too."""
    keys = {c: "".join(c.heading.words) for c in columns}
    if has_ponds:
        return [c for c, key in keys.items() if _NUMBERED_FISH.fullmatch(key) or key.isdecimal()]
    return [c for c, key in keys.items() if _NUMBERED_FISH.fullmatch(key) and key[:4] == "fish"]


def named_as_ponds(columns: Sequence[Column]) -> list[Column]:
    """The columns with headings such as "Pond 1", "P1" or "1", or "A", "B", "C" in turn."""
    spelled = [c for c in columns if c.heading.has(known.POND) and _could_be_pond(c)]
    lengths = [c for c in columns if c.heading.has(known.POND) and c.role is Role.LENGTH]
    if len(spelled or lengths) > 1:
        return spelled or lengths
    letters = [c for c in columns if len(c.heading.text) == 1 and c.heading.text.isalpha()]
    if len(letters) > 1 and {c.heading.text for c in letters} == set(
        string.ascii_uppercase[: len(letters)]
    ):
        return letters
    short = {c: _SHORT_NAME.fullmatch(pond_name(c.heading)) for c in columns if _could_be_pond(c)}
    return [c for c, found in short.items() if found and _is_short_name(found)]


def _is_short_name(found: re.Match[str]) -> bool:
    chemical = found[0].upper() in ("O2", "CO2", "NO2", "NO3", "NH3", "NH4", "PO4", "N2", "H2S")
    return found["letters"] not in _STATE_LETTERS and not chemical


def could_be_ponds(columns: Sequence[Column]) -> list[Column]:
    """The columns whose headings do not make them something other than a pond's weights."""
    return [column for column in columns if _could_be_pond(column)]


def _could_be_pond(column: Column) -> bool:
    heading = column.heading
    if not heading.text or column.role is Role.WEIGHT and heading.sure:
        return False
    if _units.is_unit(heading.unit) and not _units.is_mass(heading.unit):
        return False
    words = set(heading.words) - {"feed"}
    if heading.has(known.WEIGHT):
        words -= known.MEAN
    if heading.has(known.POND) and len(heading.words) == 2:
        words -= {"n", "se", "sd"}
    return _NOT_A_POND.isdisjoint(words)


def grow_alike(columns: Sequence[Column], time: np.ndarray) -> bool:
    """Whether every column rises with time, and they stay of a size, as ponds of fish do."""
    picked = np.flatnonzero(~np.isnan(time))
    picked = picked[np.argsort(time[picked])][:: max(len(picked) // _ROWS_JUDGED, 1)]
    sizes = np.array([[rough_number(column.texts[i]) for i in picked] for column in columns])
    series = [row[row > 0] for row in sizes]
    if not all(len(s) > 1 and _rises(s) for s in series):
        return False
    typical = [np.median(s) for s in series]
    return bool(max(typical) < 8 * min(typical))


def _rises(sizes: np.ndarray) -> bool:
    ranks = np.argsort(np.argsort(sizes))
    ends = max(len(sizes) // 4, 1)
    grown = np.median(sizes[-ends:]) > 1.2 * np.median(sizes[:ends])
    return bool(grown and np.corrcoef(ranks, np.arange(len(sizes)))[0, 1] > 0.75)


def rough_number(text: str) -> float:
    """A cell's number, before the file's decimal mark is known."""
    number = parse_number(text)
    return 0.0 if number is None else min(number.readings.values(), key=abs)


def pond_name(heading: Heading) -> str:
    """The pond in a heading: "Pond 1" in "Pond 1 weight (g)"."""
    name = heading.name if _units.is_unit(heading.unit) else heading.text
    if _SIZE_WORDS.search(name):
        return " ".join(_SIZE_WORDS.sub("", name).strip(" _.-:,").split()) or name
    return name
