"""Numbers with their units, as they read in a sentence."""

import re

# A model whose source gives no units declares only the kind of each quantity.
_KINDS = {"density", "time", "effort", "money"}


def with_unit(number: str, unit: str) -> str:
    """`number` and its unit: "0.2 per day" for "1/day", and the bare number for "1/time"."""
    words = set(re.findall(r"[^\W\d]+", unit))
    if words and words <= _KINDS:
        return number
    if unit.startswith("1/"):
        unit = "per " + " per ".join(unit[2:].removeprefix("(").removesuffix(")").split())
    return f"{number} {unit}".strip()
