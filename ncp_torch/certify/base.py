"""What each kind of certificate has to provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.aliases import also_named
from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.specification import Specification
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable, Rows

_KNOTS_AT_ONCE = 2**19


@also_named(ratio="contraction", peak="overshoot")
@dataclass(frozen=True, eq=False)
class Proofs(Rows):
    """What is proved of each cell when `steps` knots of its signal are played. Infinity proves nothing."""

    steps: Ints
    contraction: Floats  # bounds n(end) / n(start)
    overshoot: Floats  # bounds exp(rate t) n(x(t)) / n(start) on the way
    lower: Floats  # the landing box, which holds every end state
    upper: Floats

    @property
    def landings(self) -> Boxes:
        return Boxes(self.lower, self.upper)


@also_named(ratio="contraction", peak="overshoot", center_ratio="center_contraction")
@dataclass(frozen=True, eq=False)
class Bounds(Rows):
    """`Proofs` for every duration: axis 1 is the last knot played. The other columns only guide search."""

    contraction: Floats
    overshoot: Floats
    lower: Floats
    upper: Floats
    center_contraction: Floats  # the ratio of the centre alone
    allowance: Floats  # the part of the bound on n(end) that linearised trajectories do not show
    size: Floats  # a smooth measure of the landing's extent

    def at(self, steps: Ints) -> Proofs:
        place = np.arange(len(steps)), steps - 1
        return Proofs(
            steps.copy(), self.contraction[place], self.overshoot[place], self.lower[place], self.upper[place]
        )


@dataclass(frozen=True)
class CoreProof:
    """From the core, under the default signal: a bound on n throughout, and a box that holds every end state."""

    delta: float
    landing: Boxes
    #: Whether `delta` is infinite only because the core, or its flow, may break a constraint.
    blocked: bool = False


@also_named(terms="spec")
class Certifier(ABC):
    """Bounds the flow of cells. `parameters` is stored in the certificate, for `verify` to build this again."""

    kind: str
    assumptions: tuple[str, ...]
    parameters: dict[str, Any]
    spec: Specification

    @abstractmethod
    def bound(self, table: CellTable, steps: Ints | None = None) -> Bounds:
        """Bounds for each duration, or up to each cell's `steps`. A cell's result must not depend on its batch."""

    @abstractmethod
    def core(self) -> CoreProof:
        """The core's bounds; infinite where there are none."""

    def blocked(self, table: CellTable, steps: Ints) -> Mask:
        """Of cells that have no proof, those that would have one but for the constraints."""
        return np.zeros(len(table), bool)

    def prove(self, table: CellTable, steps: Ints, batch: int = 8192) -> Proofs:
        """The proofs of any number of cells, in bounded memory."""
        batch = max(min(batch, _KNOTS_AT_ONCE // table.signals.shape[1]), 1)
        parts = [slice(first, first + batch) for first in range(0, max(len(table), 1), batch)]
        first, *others = (self.bound(table[part], steps[part]).at(steps[part]) for part in parts)
        return first.join(*others)


def require_plain(spec: Specification) -> None:
    """For a certificate other than `enclosure`, which could not prove these."""
    data = spec.data
    asked: dict[str, Any] = {"constraints": data.constraints, "a target": data.target}
    asked |= {"a map": data.discrete, "parameters": data.parameters}
    for name in (name for name, given in asked.items() if given):
        raise InputError(
            f"Only the certificate 'enclosure' serves {name}, got 'lipschitz'. Write f in torch, and use "
            "ncp.synthesize with the default method."
        )


def proved_rates(contraction: Floats, durations: Floats) -> Floats:
    """The rates that ratios prove, lowered a little so that they are proved again where libraries round differently."""
    exponent = np.log(contraction)
    return -(exponent + 1e-9 * (1 + np.abs(exponent))) / durations
