"""The unit that a table's titles and notes give for all its values."""

import re

from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._headings import mass_counted

Rows = list[list[str]]
_NOTES_SEARCHED = 50
_RATIO = re.compile(r"(\d\s*)?\b([^\W\d_]+\.?(?:\s*/\s*| per )[^\W\d_]+)", re.IGNORECASE)


def stated_unit(rows: Rows) -> str:
    """The unit of weight, or else of length, or else a count for a mass such as "pcs/kg", that
    these rows of text give, if any."""
    counts = {}

    def without_count(found: re.Match[str]) -> str:
        if (mass := mass_counted(found[2])) and not found[1]:
            counts[mass] = found[2]
        return "" if mass else found[0]

    rows = rows[:_NOTES_SEARCHED] + rows[_NOTES_SEARCHED:][-_NOTES_SEARCHED:]
    rows = [[_RATIO.sub(without_count, text[:400]) for text in row] for row in rows]
    return _mass(rows) or _length(rows) or (min(counts.values()) if len(counts) == 1 else "")


def _length(rows: Rows) -> str:
    """The unit in a title such as "Total length (cm)", where none speaks of weight."""
    rows = rows[:_NOTES_SEARCHED]
    words = {word for row in rows for word in known.split_words(" ".join(row)[:400])}
    units = words & {"mm", "cm"}
    about_length = words & (known.LENGTH | {"lengths"}) and not words & known.WEIGHT
    return min(units) if about_length and len(units) == 1 else ""


def _mass(rows: Rows) -> str:
    """The one unit of mass in titles and notes such as "All weights in kg" or "Unit: lb"."""
    found = set()
    texts = (text for row in rows for text in (*row[:_NOTES_SEARCHED], " ".join(row)))
    for text in (part for whole in texts for part in (whole, *re.split("[,;] ", whole[:400]))):
        words = known.split_words(text[:400])
        about_weight = not (known.WEIGHT | known.UNIT).isdisjoint(words)
        if about_weight and (known.DERIVED - {"growth"}).isdisjoint(words):
            # After a number, it is the unit of that number alone.
            pairs = zip(["", *words], words, strict=False)
            bracketed = re.findall(r"[(\[](\w+)[)\]]", known.fold(text[:400]))
            bare = [word for before, word in pairs if not before[:1].isdecimal()]
            found |= {word for word in (*bare, *bracketed) if word in _units.GRAMS}
    return min(found) if len({_units.GRAMS[unit] for unit in found}) == 1 else ""
