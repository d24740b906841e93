"""Batches of closed axis-aligned boxes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Boxes:
    """`lower` and `upper` have shape (n, d)."""

    lower: Floats
    upper: Floats

    @staticmethod
    def inside(centers: Floats, radii: Floats) -> Boxes:
        """The largest float boxes within centre +- radius: exact where the sums are."""
        return Boxes(-_sum_down(-centers, radii), _sum_down(centers, radii))

    @staticmethod
    def around(centers: Floats, radii: Floats) -> Boxes:
        """The smallest float boxes that hold centre +- radius."""
        return Boxes(_sum_down(centers, -radii), -_sum_down(-centers, -radii))

    @staticmethod
    def join(*parts: Boxes) -> Boxes:
        return Boxes(np.concatenate([part.lower for part in parts]), np.concatenate([part.upper for part in parts]))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Any) -> Boxes:
        return Boxes(self.lower[rows], self.upper[rows])

    @property
    def centers(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def radii(self) -> Floats:
        """Half-widths that reach both faces from `centers`, whatever the rounding."""
        centers = self.centers
        return -np.minimum(_sum_down(centers, -self.upper), _sum_down(self.lower, -centers))

    @property
    def volumes(self) -> Floats:
        return (self.upper - self.lower).prod(-1)

    @property
    def solid(self) -> Mask:
        return np.all(self.lower < self.upper, axis=-1)

    def hull(self) -> Boxes:
        return Boxes(self.lower.min(0, keepdims=True), self.upper.max(0, keepdims=True))

    def clip(self, other: Boxes) -> Boxes:
        return Boxes(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def grow(self, margin: Floats | float) -> Boxes:
        return Boxes(_sum_down(self.lower, -margin), -_sum_down(-self.upper, -margin))

    def meets(self, other: Boxes) -> Mask:
        return np.all((self.lower <= other.upper) & (other.lower <= self.upper), axis=-1)

    def within(self, other: Boxes) -> Mask:
        return np.all((other.lower <= self.lower) & (self.upper <= other.upper), axis=-1)


def _sum_down(a: Floats, b: Floats | float) -> Floats:
    """a + b rounded towards minus infinity, from the exact error of the rounded sum."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = a + b
        part = total - a
        error = (a - (total - part)) + (b - part)
    return np.where(error < 0, np.nextafter(total, -np.inf), total)
