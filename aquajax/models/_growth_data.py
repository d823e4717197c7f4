"""What the growth curves read from data before and after a fit: first guesses, and cautions."""

from collections.abc import Iterator, Mapping

import numpy as np

Series = Mapping[str, tuple[np.ndarray, np.ndarray]]

_STAGES = 12


def guess_rate(time: np.ndarray, size: np.ndarray) -> tuple[float, float]:
    """The start and rate of exponential growth from the first sizes to the last."""
    time, size = _outline(time, size)
    span = np.ptp(time) or 1.0
    change = np.log(size[-1] / size[0])
    return size[0], np.copysign(max(abs(change), 0.1), change) / span


def guess_bounded(time: np.ndarray, size: np.ndarray, shape: float) -> tuple[float, float, float]:
    """The start, k and final size of a Richards curve of this shape, through two of the sizes."""
    time, size = _outline(time, size)
    final = 1.3 * size.max() if size[-1] >= size[0] else size.min() / 1.3
    # This distance from the final size decays as exp(−k t).
    distance = np.log(final / size) if shape == 0 else np.expm1(shape * np.log(final / size))
    change = np.abs(size - size[0])
    most = np.argmax(change >= 0.7 * change.max())
    elapsed = (time[most] - time[0]) or np.ptp(time) or 1.0
    return size[0], max(np.log(distance[0] / distance[most]), 0.1) / elapsed, final


def growth_warnings(
    time: np.ndarray, size: np.ndarray, name: str, final: float | None
) -> Iterator[str]:
    """Say if the data show no growth, or stop far short of the fitted `final` size."""
    if not _rising(time, size):
        yield (
            "The data show no growth: the values do not clearly rise with time, so a growth curve "
            "says little about them. Check the time and value columns."
        )
    elif final is not None and size.max() < 0.75 * final:
        share = 100 * size.max() / final
        yield (
            f"The data cannot fix the final size {name} well: the fish are still growing, and "
            f"the largest value is {'under 1' if share < 1 else f'only {share:.0f}'} % of it. It "
            "is an extrapolation that depends on the choice of curve."
        )


def _outline(time: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median time and size in each of a few stages, with every size above zero."""
    distinct, stage = np.unique(time, return_inverse=True)
    stage = np.ceil(stage * min(_STAGES / distinct.size, 1))
    medians = [(np.median(time[stage == i]), np.median(size[stage == i])) for i in np.unique(stage)]
    times, sizes = np.transpose(medians)
    return times, np.where(sizes > 0, sizes, 1e-3 * (np.abs(size).max() or 1.0))


def _ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")


def _rising(time: np.ndarray, size: np.ndarray) -> bool:
    """Whether size rises with time by more than chance, judged on the ranks of both."""
    ranks = [_ranks(time), _ranks(size)]
    if not (np.ptp(ranks[0]) and np.ptp(ranks[1])):
        return False
    correlation = np.corrcoef(ranks)[0, 1]
    return bool(correlation > min(2 / np.sqrt(time.size - 1), 0.75))
