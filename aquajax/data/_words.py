"""Wording shared by the reader's notes and errors."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

_ITEMS_SHOWN = 12
_CHARACTERS_SHOWN = 60


def counted(number: int, noun: str) -> str:
    """For instance "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(text: object) -> str:
    """A user's text in quotes, shortened, with control characters spelled out."""
    text = str(text)
    return repr(text if len(text) <= _CHARACTERS_SHOWN else text[:_CHARACTERS_SHOWN] + "...")


def first_few(texts: Sequence[str], most: int) -> str:
    """For instance "A, B and 3 more"."""
    return _first(texts[:most], len(texts) - most)


def listed(texts: Iterable[object], most: int = _ITEMS_SHOWN) -> str:
    """The first few of a user's texts, quoted."""
    return first_few(list(map(quoted, texts)), most)


def rows_text(rows: ArrayLike) -> str:
    """For instance "row 4" or "rows 2-5, 9", cut short when there are many."""
    numbers = np.unique(np.asarray(rows))
    runs = np.flatnonzero(np.diff(numbers) > 1) + 1
    starts, ends = np.r_[0, runs][:_ITEMS_SHOWN], np.r_[runs, len(numbers)][:_ITEMS_SHOWN]
    spans = [
        ", ".join(map(str, numbers[a:b])) if b - a < 4 else f"{numbers[a]}-{numbers[b - 1]}"
        for a, b in zip(starts, ends, strict=True)
    ]
    return f"row{'s' if len(numbers) > 1 else ''} {_first(spans, len(numbers) - ends[-1])}"


def option(name: str, value: str = "") -> str:
    """How to give an option, on the command line and in Python."""
    return f"--{name.replace('_', '-')}{' ' if value else ''}{value} ({name}= in Python)"


def _first(shown: Sequence[str], more: int) -> str:
    return ", ".join(shown) + (f" and {more:,} more" if more > 0 else "")
