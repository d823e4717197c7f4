"""What a column's heading says: its name, its unit and the part the column plays."""

from __future__ import annotations

import dataclasses
import enum
import functools
import re

from aquajax.data.values import _units
from aquajax.data.values import _vocabulary as known

_LONGEST_HEADING = 120
_BRACKETS = re.compile(r"\s*[(\[{（]([^()\[\]{}]*)[)\]}）]")
_LAST_WORD = re.compile(r"(.*?[^\W_])(?:[ _]in[ _]|[\s_.,/:-]+|(?<=[a-z])(?=[A-Z]))([^\W\d_]+)\.?")
_PER_MASS = re.compile(r"(.*?)(?:/|(?<![^\W_])per[ _])\s*([^\W\d_]+)[\s.)\]}]*", re.IGNORECASE)
_COUNTED = known.FISH | known.COUNT | known.NUMBER | {"pc", "piece", "ind", "ekor"}
_TIME_WORDS = frozenset(_units.DAYS)
_MAIN_WORDS = known.POND | known.WEIGHT | known.LENGTH | known.DATE | known.CROP
_MAIN_WORDS |= {"day", "days", "age"}
_MODIFIERS = known.FILLER | known.TOTAL | known.STOCKING | set(_units.GRAMS)
_MODIFIERS |= {"culture", "days", "cm", "mm"}
_GLUED = _MODIFIERS | {"initial", "final", "end", "cap"}
_GLUED_TO_AGE = _GLUED | known.AGED_BY | {"yr", "yrs", "years", "months"}
_SHORT_FORMS = {
    **dict.fromkeys(("ibw", "iw", "wi"), ["initial", "weight"]),
    **dict.fromkeys(("fbw", "fw", "wf"), ["final", "weight"]),
}
_DONE_AT = known.SAMPLE | known.TYPED | {"observed", "recorded"}
_OF_STOCKING = frozenset({"on", "day", "culture"})
_BESIDE_LENGTH = known.TOTAL | known.BODY_PART | {"cap", "capture", "size"}
_SUMMARY_HINT = re.compile("|".join([*known.SUMMARY, "all"]), re.IGNORECASE)
_BESIDE_SUMMARY = known.FILLER | known.POND | known.WEIGHT | {"grand", "sub", "all", "for", "kg"}


class Role(enum.Enum):
    """The part that a column plays."""

    NONE = enum.auto()
    POND = enum.auto()
    GROUP = enum.auto()
    BATCH = enum.auto()
    REPLICATE = enum.auto()
    TREATMENT = enum.auto()
    TIME = enum.auto()
    DATE = enum.auto()
    STOCKING = enum.auto()
    WEIGHT = enum.auto()
    TOTAL = enum.auto()
    BIOMASS = enum.auto()
    LENGTH = enum.auto()
    COUNT = enum.auto()
    SERIAL = enum.auto()


# The roles of columns that can name a pond, the likeliest first.
LABELS = (Role.POND, Role.GROUP, Role.REPLICATE, Role.BATCH)
_LABEL_WORDS = (
    (Role.POND, known.POND),
    (Role.TREATMENT, known.TREATMENT),
    (Role.REPLICATE, known.REPLICATE),
    (Role.BATCH, known.BATCH),
    (Role.GROUP, known.GROUP),
)


@dataclasses.dataclass(frozen=True)
class Heading:
    """A heading as written (`text`), and split into `name` and `unit`.

    `sure` is false where the role rests on one word among unknown ones, or on a word with
    other meanings.
    """

    text: str
    name: str
    unit: str
    words: tuple[str, ...]
    role: Role
    sure: bool

    def has(self, words: frozenset[str] | set[str]) -> bool:
        """Whether any of these words is in the name."""
        return not words.isdisjoint(self.words)

    @property
    def counted_in(self) -> str:
        """The unit of mass in a size given as a count, such as "Size (pcs/kg)" or "Fish per lb"."""
        return mass_counted(self.text) or mass_counted(f"{self.name} {self.unit}")

    @property
    def time_unit(self) -> str:
        """The unit of time, whether it is the name ("Week") or follows it ("Age (weeks)")."""
        if _units.key(self.unit) in _TIME_WORDS:
            return self.unit
        return next((word for word in self.words if word in _TIME_WORDS), self.unit)


@functools.lru_cache(maxsize=4096)
def parse_heading(text: str, unit: str = "") -> Heading:
    """Read a heading. `unit` comes from a row of units, and counts if the heading has none."""
    text = " ".join(text.split())
    if len(text) > _LONGEST_HEADING:
        return Heading(text, text, unit, (), Role.NONE, False)
    if mass := mass_counted(text) or unit and mass_counted(f"{text} {unit}"):
        name = _BRACKETS.sub("", text) or text
        return Heading(text, name, f"fish/{mass}", _words(name), Role.NONE, False)
    name, own_unit = _split_unit(text)
    words = _words(name)
    inner = [word for word in words if word in _units.GRAMS]
    if len(inner) == 1 and not own_unit and not (known.WEIGHT | known.BIOMASS).isdisjoint(words):
        words = tuple(word for word in words if word not in inner)
        name, own_unit = " ".join(words), inner[0]
    role, sure = _role(frozenset(words), own_unit or unit)
    return Heading(text, name or text, own_unit or unit, words, role, sure)


def without(heading: Heading, words: frozenset[str]) -> Heading:
    """A heading less some words: "Start weight (g)" less `START` is a plain weight."""
    rest = tuple(word for word in heading.words if word not in words)
    role, sure = _role(frozenset(rest), heading.unit)
    return Heading(heading.text, " ".join(rest), heading.unit, rest, role, sure)


def match_key(text: str) -> str:
    """What is left of a name when case, accents, spaces and punctuation are ignored."""
    return "".join(known.split_words(text))


def mass_counted(text: str) -> str:
    """The unit of mass, if the text names a count for a mass."""
    found = _PER_MASS.fullmatch(text)
    if not found or not _units.is_mass(found[2]):
        return ""
    words = set(_words(found[1]))
    is_size = words & _COUNTED and words <= _COUNTED | known.FILLER | known.WEIGHT | {"size"}
    return _units.key(found[2]) if is_size else ""


def _words(name: str) -> tuple[str, ...]:
    return tuple(part for word in known.split_words(name) for part in _unglued(word))


def _unglued(word: str) -> list[str]:
    """Part "pondid" or "meanweightkg" into known words."""
    if word in _MAIN_WORDS or word in _GLUED or word in _TIME_WORDS:
        return [word]
    if word in _SHORT_FORMS:
        return _SHORT_FORMS[word]
    for start in range(min(len(word), 11)):
        for end in range(start + 2, len(word) + 1):
            main, after = word[start:end], word[end:]
            beside = _GLUED_TO_AGE if main == "age" else _GLUED
            is_main = main in _MAIN_WORDS and (len(main) > 2 or main == "wt")
            if is_main and all(part in beside for part in (word[:start], after) if part):
                return [part for part in (word[:start], main, after) if part]
    return [word]


def _split_unit(text: str) -> tuple[str, str]:
    brackets = _BRACKETS.finditer(text)
    for match in sorted(brackets, key=lambda found: (not _units.is_unit(found[1]), -found.start())):
        inside, name = match[1].strip(), (text[: match.start()] + text[match.end() :]).strip()
        words = set(_words(inside))
        names_pond = not known.POND.isdisjoint(_words(name))
        describes = words <= _MAIN_WORDS | _MODIFIERS | known.DERIVED or inside.isdigit()
        describes |= len(words) == 2 and bool(words & _TIME_WORDS) and inside[-1].isdigit()
        if _units.is_unit(inside) or not (describes or names_pond or not name):
            return name, inside
        last = inside.replace(",", " ").split()[-1:]
        if last and _units.is_mass(last[0]) and describes:
            return f"{name} {inside.removesuffix(last[0]).strip(', ')}", last[0]
    if len(text) > 1 and _units.is_mass(text) or text == "g":
        return "", text
    found = _LAST_WORD.fullmatch(text)
    return (found[1], found[2]) if found and _ends_in_unit(found[1], found[2]) else (text, "")


def _ends_in_unit(name: str, last: str) -> bool:
    """Whether "weight_g" ends in a unit, which "Pond G" and "fish per kg" do not."""
    words, unit = set(_words(name)), _units.key(last)
    if unit in _units.GRAMS:
        if words & known.WEIGHT or words & known.BIOMASS:
            return True
        per_unit = "per" in words or bool(words & known.COUNT)
        return last != "G" and not per_unit and not words <= known.POND
    if unit in _units.TONNES:
        return bool(words & (known.WEIGHT | known.BIOMASS | {"catch"})) and last != "T"
    if unit in _units.MILLIMETRES:
        return unit in ("cm", "mm") or bool(words & known.LENGTH)
    elapsed = words & known.ELAPSED and words <= known.ELAPSED | known.FISH | known.AGED_BY
    return unit in _TIME_WORDS and bool(elapsed)


def _role(words: frozenset[str], unit: str) -> tuple[Role, bool]:
    core = words - known.FILLER
    if core & known.AGE and core <= known.AGE | known.AGED_BY | _TIME_WORDS:
        return Role.TIME, True
    for role, names in _LABEL_WORDS:
        if core & names and core <= names | known.GROUP | {"net"} and not _units.is_mass(unit):
            return role, True
    found = _time_role(words, core) or _size_role(words, core, unit)
    return found or _count_role(words, core) or (Role.NONE, False)


def _time_role(words: frozenset[str], core: frozenset[str]) -> tuple[Role, bool] | None:
    if core & known.STOCKING and core <= known.STOCKING | known.DATE | known.CROP | _OF_STOCKING:
        return Role.STOCKING, bool(words & (known.DATE | {"at", "on"}))
    if core & known.DATE:
        return Role.DATE, core <= known.DATE | {"time", "and"} and core != {"data"}
    if words & {"at", "on"} and words - {"at", "on"} <= _DONE_AT and len(words) > 1:
        return Role.DATE, False
    timing = core & (_TIME_WORDS | known.ELAPSED)
    rest = core - timing - known.SINCE - known.STOCKING
    sizes = {_units.DAYS[word] for word in timing & _TIME_WORDS}
    if timing and not rest and (len(sizes) <= 1 or words == {"day", "of", "year"}):
        letters = all(len(word) == 1 and word.isascii() for word in timing)
        if not letters or timing <= {"t", "d"}:
            return (Role.TIME, not letters) if not timing & {"min", "sec"} else None
    return (Role.TIME, False) if words == {"x"} else None


def _size_role(words: frozenset[str], core: frozenset[str], unit: str) -> tuple[Role, bool] | None:
    if words & known.DERIVED or core & (_TIME_WORDS - {"w"}):
        return None
    measured = _units.is_length(unit) and core and core <= _BESIDE_LENGTH | {"l", "height", "width"}
    if core & known.LENGTH or measured and not core <= {"height", "width"}:
        return Role.LENGTH, bool(measured) or core <= known.LENGTH | _BESIDE_LENGTH
    if core & known.BIOMASS:
        return (Role.TOTAL if words & known.SAMPLE else Role.BIOMASS), True
    weighed = _units.is_mass(unit) and core <= known.TOTAL | {"size", "w"}
    if core & known.WEIGHT or weighed:
        bulk = words & (known.TOTAL | known.SAMPLE) and not words & known.MEAN
        sure = weighed or core <= known.WEIGHT | known.TOTAL | {"net"}
        return (Role.TOTAL if bulk else Role.WEIGHT), sure
    return None


def _count_role(words: frozenset[str], core: frozenset[str]) -> tuple[Role, bool] | None:
    if not core <= known.COUNT | known.TOTAL | {"size", "in"} or "per" in words:
        return None
    if "id" in words or words <= {"no", "nr", "s", "sample"}:
        return Role.SERIAL, False
    of_fish = words & known.NUMBER and ("of" in words or words & (known.SAMPLE - {"sample"}))
    if core & known.COUNT or of_fish or words == {"sample", "size"}:
        return Role.COUNT, True
    if words & known.FISH and words & known.SAMPLE:
        return Role.COUNT, True
    # "Fish no" may count the fish, or number them.
    return (Role.COUNT, False) if words & (known.NUMBER | known.FISH) else None


@dataclasses.dataclass(frozen=True)
class Weighing:
    """A heading that gives a time, such as "Weight day 7": the number, its unit and the rest."""

    number: float
    unit: str
    rest: tuple[str, ...]


def parse_weighing(heading: Heading) -> Weighing | None:
    """The time in a heading such as "DAY7", "wt_week_2", "14 days" or "28", if it has one."""
    numbers = [word for word in heading.words if word[0].isdecimal()]
    others = [word for word in heading.words if word not in (*numbers, "st", "nd", "rd", "th")]
    units = [word for word in others if word in _TIME_WORDS]
    rest = tuple(w for w in others if w not in units and w not in known.FILLER | known.ELAPSED)
    if not numbers and not units and set(rest) - known.WEIGHT in ({"initial"}, {"stocking"}):
        return Weighing(0.0, "initial", ())
    if units and known.WEIGHT.intersection(rest):
        rest = tuple(word for word in rest if word not in ("initial", "final"))
    if len(numbers) != 1 or not units and (rest not in ((), ("x",)) or heading.has(known.FILLER)):
        return None
    # A lone W may stand for week or for weight.
    spelled = [unit for unit in units if unit not in ("w", "y", "s")]
    unit = spelled[0] if spelled else heading.unit if heading.unit in _TIME_WORDS else ""
    sign = -1 if re.search(r"(^|\s)-\d", heading.name) else 1
    return Weighing(sign * float(numbers[0].replace(",", ".")), unit, rest if units else ())


@functools.lru_cache(maxsize=16384)
def is_summary(label: str) -> bool:
    """Whether a label marks a total or a mean, as "Total", "Mean weight" and "North total" do."""
    if not _SUMMARY_HINT.search(label):
        return False
    words = known.split_words(label[:80])
    if len(words) == 2 and words[0] == "all" and words[1] in known.POND:
        return True
    rest = [word for word in words if word not in known.SUMMARY]
    if len(rest) == len(words) or label.startswith(("=", "+", "-", "@", "<", "[", "$")):
        return False
    subtotal = len(words) <= 4 and words[-1] in ("total", "subtotal", "average")
    return subtotal or all(len(w) <= 2 or w.isdecimal() or w in _BESIDE_SUMMARY for w in rest)


@functools.lru_cache(maxsize=16384)
def is_statistic(label: str) -> bool:
    """Whether a label is that of a statistic, such as "SD" or "Survival (%)"."""
    words = set(parse_heading(label).words) - known.WEIGHT - {"dev", "rate"}
    return bool(words) and words <= known.STATISTIC
