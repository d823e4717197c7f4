"""Which rows are one pond's: names made of two columns, and names spelled in two ways."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from aquajax.data._options import Log
from aquajax.data._words import listed, option, quoted, rows_text
from aquajax.data.layouts._grouping import combined, distinct_within, least_within, share_varying
from aquajax.data.values import _vocabulary as known
from aquajax.data.values._column import Column, label_key
from aquajax.data.values._headings import Role

_OFTEN = 0.3
_NAMES_A_FISH = known.FISH | known.SAMPLE | known.word_set("specimen tag ind indiv individual")
_WARNINGS_SHOWN = 5


def side_by_side(pond: np.ndarray, label: np.ndarray, time: np.ndarray) -> bool:
    """Whether a pond often has several labels at one time, and so is really several."""
    return share_varying(combined(pond, time), label) > _OFTEN


def share_names(pond: np.ndarray, treatment: np.ndarray, time: np.ndarray) -> bool:
    """Whether treatments use the same names for their ponds, rather than follow in one pond."""
    shared = share_varying(pond, treatment)
    if shared and share_varying(combined(pond, time), treatment) > _OFTEN * shared:
        return True
    return shared > 0.5 and _overlap(pond, treatment, time)


def _overlap(pond: np.ndarray, label: np.ndarray, time: np.ndarray) -> bool:
    """Whether in most ponds that have several labels they run together, and not in turn."""
    series = combined(pond, label)
    owner, first = least_within(series, pond), least_within(series, time)
    last = -least_within(series, -time)
    order = np.lexsort((first, owner))
    owner, first, last = owner[order], first[order], last[order]
    same = owner[1:] == owner[:-1]
    together = (first[1:] < last[:-1]) | (first[1:] == first[:-1])
    return bool(2 * together[same].sum() > same.sum())


def divides(column: Column, pond: np.ndarray, time: np.ndarray, live: np.ndarray) -> bool:
    """Whether a column such as the farm, the crop or the replicate tells ponds of a name apart."""
    told = live & (column.codes >= 0)
    pond, label, time = pond[told], column.codes[told], time[told]
    if not share_varying(pond, label):
        return False
    if side_by_side(pond, label, time):
        return True
    # A batch that is new at every weighing is the sample's, and not a crop.
    lasts = share_varying(combined(pond, label), time) > _OFTEN or not share_varying(pond, time)
    return lasts and column.heading.has(known.PLACE | known.CROP)


def unnamed_ponds(
    columns: Sequence[Column], pond: np.ndarray, time: np.ndarray, live: np.ndarray, loosely: bool
) -> Column | None:
    """Where a pond has several rows at a time, a column whose labels would each have just one.

    `loosely`, any column of a few words will do.
    """
    pond, time = pond[live], time[live]
    occasions = combined(pond, time)
    if np.mean(np.bincount(occasions) > 1) <= (0 if loosely else _OFTEN):
        return None
    for column in columns:
        is_label = column.holds in ("text", "period") or all(map(str.isdecimal, column.sample))
        is_free = column.role in (Role.NONE, Role.SERIAL, Role.TIME, Role.COUNT)
        if not is_label or not is_free or column.heading.has(known.REMARK | known.OTHER_QUANTITY):
            continue
        label = column.codes[live]
        if (label < 0).any() or not 1 < combined(pond, label).max() + 1 <= len(label) // 2:
            continue
        if column.heading.has(_NAMES_A_FISH) and not is_nested(label, pond):
            continue
        once = combined(occasions, label).max() + 1 >= 0.95 * len(label)
        if once or loosely and column.holds == "text":
            return column
    return None


def is_nested(label: np.ndarray, pond: np.ndarray) -> bool:
    """Whether there are several ponds, and each label belongs to just one."""
    return bool(np.ptp(pond) and (distinct_within(label, pond) == 1).all())


def join_spellings(
    pond: np.ndarray, ponds: Sequence[str], time: np.ndarray, rows: np.ndarray, log: Log
) -> np.ndarray:
    """Each row's pond, once names that look alike and are never weighed together are one."""
    target, said = np.arange(len(ponds)), []
    groups = _lookalikes(ponds)
    if not groups:
        return pond
    of = np.split(np.argsort(pond, kind="stable"), np.cumsum(np.bincount(pond))[:-1])
    for alike in groups:
        usual, *rest = sorted(alike, key=lambda i: (-len(of[i]), ponds[i].endswith("."), of[i][0]))
        times = np.unique(time[of[usual]])
        for other in rest:
            own = np.unique(time[of[other]])
            one_fish = len(own) == 1 and len(of[usual]) > len(times) > 1
            if one_fish or not np.isin(own, times).any():
                target[other] = usual
                said.append(
                    f"The names {quoted(ponds[other])} ({rows_text(rows[of[other]])}) and "
                    f"{quoted(ponds[usual])} look alike, and were taken as one pond. If they are "
                    f"two, give {option('group', 'COLUMN')}, which takes names as they are written."
                )
    log.warnings += said[:_WARNINGS_SHOWN]
    if len(said) > _WARNINGS_SHOWN:
        log.warnings.append(f"Likewise {len(said) - _WARNINGS_SHOWN} more names were joined.")
    return target[pond]


def warn_of_lookalikes(
    what: str, names: Sequence[str], place: np.ndarray, rows: np.ndarray, log: Log
) -> None:
    """Warn of ponds or treatments whose `names` differ only in case, spacing or a stop."""
    for alike in _lookalikes(names)[:_WARNINGS_SHOWN]:
        rarest = min((rows[place == i] for i in alike), key=len)
        log.warnings.append(
            f"The names {listed(names[i] for i in alike)} were taken as different {what}s, though "
            f"they look alike (see {rows_text(rarest)}). If they are one, spell it in one way."
        )


def _lookalikes(names: Iterable[str]) -> list[list[int]]:
    alike: dict[tuple[str, ...], list[int]] = {}
    for place, name in enumerate(names):
        alike.setdefault(label_key(name), []).append(place)
    return [places for places in alike.values() if len(places) > 1]
