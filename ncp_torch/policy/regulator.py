"""The core of a feedback policy: a clipped linear regulator, and the ellipsoid on which it is played."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ncp_torch.arrays import ROUNDING, TINY, Floats, as_floats, positive, whole
from ncp_torch.errors import InputError
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Box

#: The most times that the core's signal is played in the proof of one level.
MOST_REPEATS = 64
# Inputs and parameters are states of the enclosure here. Up to this many, ROUNDING covers its longest chain.
_MOST_INPUTS = 16
# In `gauge`, an error of a period counts at least this many times as much as one of the core's size.
_ANGLE_WEIGHT = 24


def check_feedback_size(inputs: int, parameters: Box | None) -> None:
    if (count := inputs + (0 if parameters is None else parameters.dim)) > _MOST_INPUTS:
        what = "inputs" if parameters is None else "inputs and parameters together"
        raise InputError(
            f"A feedback policy may have {_MOST_INPUTS} {what}, got {count}. Combine some, or drop feedback=True."
        )


@dataclass(frozen=True, eq=False)
class Regulator:
    """Plays `clip(u* + gains @ z)`, for z = wrap(x - x*), from every reading with `|weight z|_2 <= level`.

    A `parked` one, for a plant that no linear law holds, has no gains and a diagonal weight. It only plays u*, and the
    cells about it bring back a state that drifts out.
    """

    gains: Floats
    weight: Floats
    level: float
    repeats: int = 8  # of its signal, in the proof of each level
    parked: bool = False

    def norm(self, offsets: Floats) -> Floats:
        return np.linalg.norm(offsets @ self.weight.T, axis=-1)

    def box_norm(self, radii: Floats) -> Floats:
        """An upper bound on `norm` over |z| <= radii."""
        return np.linalg.norm(radii @ np.abs(self.weight).T, axis=-1) * (1 + ROUNDING) + TINY

    @property
    def half_widths(self) -> Floats:
        """Of a box about the ellipsoid. The margin far exceeds the error of inverting a weight that `Norm` accepts."""
        return self.level * np.linalg.norm(np.linalg.inv(self.weight), axis=1) * (1 + 2.0**-12)

    def extent(self, chart: Chart, level: float | None = None) -> Floats:
        """Bounds |wrap(x - x*)| within the core, or within another level of its norm."""
        half_widths = self.half_widths if level is None else replace(self, level=level).half_widths
        return np.where(self.parked & (chart.period > 0), np.minimum(half_widths, chart.period / 2), half_widths)

    def gauge(self, chart: Chart) -> Floats:
        """A weight to compare errors by. A parked core may all but ignore an angle, which the dynamics do not."""
        if not self.parked:
            return self.weight
        return np.maximum(
            self.weight, np.diag(_ANGLE_WEIGHT * self.level / np.where(chart.period > 0, chart.period, np.inf))
        )

    def doubt(self, misreading: Floats) -> float:
        """How far the norm that the look-up computes, near the core, can be from that of the true state."""
        return float(self.box_norm(misreading * (1 + ROUNDING) + 2 * ROUNDING * self.half_widths))

    def to_json(self) -> dict[str, Any]:
        arrays = {"gains": self.gains.tolist(), "weight": self.weight.tolist()}
        return arrays | {"level": self.level, "repeats": self.repeats} | ({"parked": True} if self.parked else {})

    @staticmethod
    def from_json(fields: dict[str, Any], dim: int, inputs: int) -> Regulator:
        gains = as_floats(fields["gains"], "The core's gains")
        if gains.shape != (inputs, dim) or not np.isfinite(gains).all():
            raise InputError(f"The core's gains must be finite, of shape {(inputs, dim)}, got shape {gains.shape}.")
        if (repeats := whole(fields["repeats"], "The core's repeats")) > MOST_REPEATS:
            raise InputError(f"The core's repeats must be at most {MOST_REPEATS}, got {repeats}.")
        weight = Norm(2, as_floats(fields["weight"], "The core's weight")).matrix(dim)
        if (parked := fields.get("parked", False)) is not False and not (
            parked is True and repeats == 1 and not gains.any() and np.array_equal(weight, np.diag(np.diag(weight)))
        ):
            raise InputError("A core is parked (true) only with no gains, a diagonal weight and 1 as its repeats.")
        return Regulator(gains, weight, positive(fields["level"], "The core's level"), repeats, parked)
