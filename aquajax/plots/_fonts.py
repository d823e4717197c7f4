"""A font for every script. Matplotlib's own has no Chinese, Thai or Devanagari, among others."""

import contextlib
import functools
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter


def find_fonts(ax: Axes) -> None:
    """Let each text in `ax` fall back on this machine's fonts for the letters that its own
    lacks. A letter that no font has is written as its code, so that names can be told apart."""
    for axis in (ax.xaxis, ax.yaxis):
        if not isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.get_ticklabels()  # Ticks get their text when they are asked for.
    for text in ax.findobj(Text):
        if text.get_text().isascii():
            continue
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = {c: _family_with(c) for c in text.get_text() if _lacks(own, c)}
        families = [*text.get_fontfamily(), *filter(None, lacking.values())]
        text.set_fontfamily(list(dict.fromkeys(families)))
        codes = {ord(c): f"[{ord(c):04X}]" for c, family in lacking.items() if family is None}
        text.set_text(text.get_text().translate(codes))


def _lacks(font: FT2Font, character: str) -> bool:
    return character.isprintable() and not font.get_char_index(ord(character))


@functools.cache
def _family_with(character: str) -> str | None:
    for entry in _fonts():
        with contextlib.suppress(OSError, RuntimeError):
            if not _lacks(font_manager.get_font(entry.fname), character):
                return entry.name
    return None


def _fonts() -> Iterator[font_manager.FontEntry]:
    """The plainest first. Matplotlib keeps a list, which misses the fonts installed since."""
    yield from _ranked()
    _add_new_fonts()
    yield from _ranked()


def _ranked() -> list[font_manager.FontEntry]:
    def oddness(entry: font_manager.FontEntry) -> tuple[bool | str, ...]:
        serif = "Sans" not in entry.name or "Mono" in entry.name
        return entry.style != "normal", entry.weight not in (400, "normal"), serif, entry.name

    # The last resort has a box for everything, and Matplotlib cannot draw coloured emoji.
    known = font_manager.fontManager.ttflist
    usable = [e for e in known if not any(s in e.name for s in ("Last", "Color Emoji"))]
    return sorted(usable, key=oddness)


@functools.cache
def _add_new_fonts() -> None:
    known = {entry.fname for entry in font_manager.fontManager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            font_manager.fontManager.addfont(path)
