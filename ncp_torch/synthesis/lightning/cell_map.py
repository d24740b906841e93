"""A picture of a run's cells that is cheap enough to draw every round."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from ncp_torch.arrays import Floats, Mask
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.constraints import Constraints
from ncp_torch.policy.plane import telling_axes
from ncp_torch.synthesis.algorithm import Progress

_PIXELS = 320
_SLOW, _FAST, _OPEN, _LOST = np.array([(60, 80, 160), (120, 220, 120), (215, 215, 215), (220, 50, 50)])
_FORBIDDEN, _TARGET = (70, 70, 70), (255, 140, 0)


class CellMap:
    """A slice along two states, through the equilibrium. Proved cells are blue (slow) to green, and lost ones red.

    What the constraints forbid is dark, and the target has an orange edge.
    """

    def __init__(self, spec: Specification) -> None:
        data, free = spec.data, spec.free_space
        self.shown, self.hull = telling_axes(data, free.read), data.region_boxes.hull()
        # A slice through an equilibrium outside the region would be empty.
        inside = (self.hull.lower <= data.x_star) & (data.x_star < self.hull.upper)
        self.point = np.where(inside, data.x_star, self.hull.centers)[0]
        walls = data.constraints.forbidden_boxes(data.chart, self.hull)
        self.walls = walls[self._cut(walls)]
        self.forbidden, self.edge = np.zeros((2, _PIXELS, _PIXELS), bool)
        if free.function is not None:
            self.forbidden = free.forbids(self._pixels()).reshape(_PIXELS, _PIXELS)
        if data.target is not None:
            # Its shadow, since the slice may miss it.
            states = np.where(np.isin(np.arange(len(self.point)), self.shown), self._pixels(), data.x_star)
            off = Constraints(data.target).forbids(states, data.chart).reshape(_PIXELS, _PIXELS)
            self.edge = ~off & binary_dilation(off, iterations=2)

    def _pixels(self) -> Floats:
        """The state at the middle of each, row by row."""
        states, shares = np.tile(self.point, (_PIXELS**2, 1)), (np.indices((_PIXELS, _PIXELS))[::-1] + 0.5) / _PIXELS
        for axis, share in zip(self.shown, shares, strict=False):
            states[:, axis] = self.hull.lower[0, axis] + share.ravel() * 2 * self.hull.radii[0, axis]
        return states

    def image(self, progress: Progress) -> NDArray[np.uint8]:
        rates = np.maximum(progress.rates, 0)
        shade = np.sqrt(rates / max(rates.max(initial=0), 1e-300))[:, None]
        layers = ((progress.proved, _SLOW + shade * (_FAST - _SLOW)), (progress.open, _OPEN), (progress.lost, _LOST))
        image = np.full((_PIXELS, _PIXELS, 3), 255, np.uint8)
        for boxes, colours in layers:
            cut = self._cut(boxes)
            for span, colour in zip(
                self._spans(boxes[cut]), np.broadcast_to(colours, (len(boxes), 3))[cut], strict=True
            ):
                (left, right), (bottom, top) = (*span, (0, _PIXELS))[:2]
                image[bottom:top, left:right] = colour * 0.7
                image[bottom + 1 : top, left + 1 : right] = colour
        image[self.forbidden] = _FORBIDDEN
        # A wall may be thinner than a pixel.
        for span in self._spans(self.walls):
            (left, right), (bottom, top) = (*span, (0, _PIXELS))[:2]
            image[bottom : max(top, bottom + 1), left : max(right, left + 1)] = _FORBIDDEN
        image[self.edge] = _TARGET
        return image[::-1]

    def _cut(self, boxes: Boxes) -> Mask:
        return np.delete((boxes.lower <= self.point) & (self.point < boxes.upper), self.shown, axis=1).all(-1)

    def _spans(self, boxes: Boxes) -> list[list[list[int]]]:
        corners = np.stack([boxes.lower, boxes.upper], axis=-1)
        pixels = ((corners - self.hull.lower.T) / (2 * self.hull.radii.T) * _PIXELS)[:, self.shown]
        return np.clip(np.round(pixels), 0, _PIXELS).astype(int).tolist()
