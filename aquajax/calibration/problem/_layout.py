"""The unknowns of a fit, and how ponds share them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, final

import numpy as np

from aquajax._errors import InputError, unknown
from aquajax.calibration.problem._priors import Prior, PriorTable
from aquajax.calibration.problem._system import Role
from aquajax.calibration.problem._transform import Transform
from aquajax.numerics._types import Floats, Indices, Values

POOLINGS = ("partial", "shared", "separate", "treatment")
MAX_SHARED = 1000


@final
@dataclasses.dataclass(frozen=True)
class Slot:
    """One number that the model needs for each pond, and that is to be fitted."""

    name: str
    role: Role
    unit: str
    bounds: tuple[float, float]
    guess: float
    pooling: str
    prior: Prior | None

    @property
    def size(self) -> float:
        """The unit in which it is fitted if it has no bounds."""
        return 1.0 if self.role == "network" else abs(self.guess) or 1.0


class Group(NamedTuple):
    """The ponds that are meant: one `itself`, or the typical pond among several."""

    ponds: Indices
    itself: bool


@final
class Layout:
    """The row `x` of all unknowns, in unbounded coordinates: the shared ones, then each pond's own.

    A pond's coordinates are `design[pond] @ shared`, plus its own at the slots `local`. Its own are
    random effects where the pooling is partial, and the whole value where it is separate.
    """

    def __init__(
        self, slots: Sequence[Slot], ponds: tuple[str, ...], treatments: tuple[str, ...] | None
    ) -> None:
        self.slots, self.ponds, self._labels = tuple(slots), ponds, treatments
        self.transform = Transform(*np.transpose([(*s.bounds, s.guess, s.size) for s in slots]))
        split = any(slot.pooling in ("partial", "treatment") for slot in slots)
        groups = tuple(dict.fromkeys(treatments or ()))
        self.treatments = groups if split and len(groups) > 1 else ()
        self.treatment_of = np.array(treatments if self.treatments else [""] * len(ponds))

        # Each unknown as its slot and the treatment or pond that it belongs to, if any.
        shared = [(k, group) for k, slot in enumerate(slots) for group in self._groups(slot)]
        if len(shared) > MAX_SHARED:
            raise InputError(f"{len(shared):,} unknowns are too many: the limit is {MAX_SHARED:,}.")
        self.shared = len(shared)
        self.design = np.zeros((len(ponds), len(slots), self.shared))
        for j, (k, group) in enumerate(shared):
            self.design[:, k, j] = True if group is None else self.treatment_of == group
        self.local = np.flatnonzero([slot.pooling in ("partial", "separate") for slot in slots])
        self.placement = np.eye(len(slots))[self.local]
        self.owners = [*shared, *((int(k), pond) for pond in ponds for k in self.local)]
        self.slot_of = np.array([k for k, _ in self.owners])

        partial = np.array([slot.pooling == "partial" for slot in slots])
        self.varying = np.flatnonzero(partial)
        self.random = partial[self.slot_of] & (np.arange(self.size) >= self.shared)
        self.spread_of = np.maximum(partial.cumsum() - 1, 0)[self.slot_of]
        self.each = self.transform[self.slot_of]
        self.centre = np.where(self.random, 0, self.each.centre)
        room = self.each.most - self.each.least
        self.least = np.where(self.random, -room, self.each.least)
        self.most = np.where(self.random, room, self.each.most)
        pairs = zip(self.slot_of, self.random, strict=True)
        self.priors = PriorTable([None if random else slots[k].prior for k, random in pairs])
        shown = ~self.random & np.array([slot.role != "network" for slot in slots])[self.slot_of]
        self._reported = sorted(np.flatnonzero(shown).tolist(), key=lambda j: self.slot_of[j])

    @property
    def size(self) -> int:
        return len(self.owners)

    def name(self, index: int) -> str:
        """For instance "k", or "k[A]" for the value in treatment or pond A."""
        slot, owner = self.owners[index]
        return self.slots[slot].name + ("" if owner is None else f"[{owner}]")

    def reported(self) -> list[int]:
        """The unknowns that users read: all but random effects and the weights of networks."""
        return self._reported

    def per_pond(self, x: Values) -> Floats:
        """The coordinates (..., pond, slot) that `x` gives each pond."""
        batch, (ponds, slots, _) = x.shape[:-1], self.design.shape
        common = x[..., : self.shared] @ self.design.reshape(ponds * slots, self.shared).T
        own = x[..., self.shared :].reshape(*batch, ponds, len(self.local))
        return common.reshape(*batch, ponds, slots) + own @ self.placement  # type: ignore[return-value]

    def group(self, pond: object = None, treatment: object = None) -> Group:
        """The pond or the treatment of that name, or with neither, all the ponds.

        `pond` may also name a treatment, if no pond has the same name.
        """
        if pond is not None and treatment is not None:
            raise InputError("Ask for a pond or for a treatment, not both.")
        if pond is None and treatment is None:
            return Group(np.arange(len(self.ponds)), itself=len(self.ponds) == 1)
        name = str(treatment if pond is None else pond)
        if pond is not None and name in self.ponds:
            return Group(np.array([self.ponds.index(name)]), itself=True)
        if name in self.treatments:
            return Group(np.flatnonzero(self.treatment_of == name), itself=False)
        if pond is None:
            raise unknown("treatment", name, self.treatments)
        raise unknown("pond", name, (*self.ponds, *self.treatments))

    def selector(self, group: Group) -> Floats:
        """The matrix (slot, unknown) that gives a group's coordinates. A typical pond has no random
        effects, and the mean over what differs otherwise."""
        share = np.bincount(group.ponds, minlength=len(self.ponds)) / len(group.ponds)
        matrix = np.hstack([np.tensordot(share, self.design, 1), np.kron(share, self.placement.T)])
        return matrix if group.itself else matrix * ~self.random

    def of_ponds(self, ponds: Indices) -> "Layout":
        """The layout of some ponds. With each treatment's first, its shared part is the same."""
        labels = self._labels and tuple(self._labels[i] for i in ponds)
        return Layout(self.slots, tuple(self.ponds[i] for i in ponds), labels)

    def _groups(self, slot: Slot) -> Sequence[str | None]:
        if slot.pooling == "separate":
            return ()
        return (None,) if slot.pooling == "shared" else self.treatments or (None,)
