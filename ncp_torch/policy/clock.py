"""The timing of a control loop against a policy's knots."""

from __future__ import annotations

import math
from typing import Any

from ncp_torch.arrays import as_floats, positive
from ncp_torch.errors import InputError

#: Times this share of a knot apart count as equal.
ON_TIME = 1e-3
#: How far dt over a period may be from a whole number, relatively. Room for a period given in float32.
DIVIDES = 1e-6


def calls_per_knot(period: Any, dt: float) -> int:
    """How often a loop of this period calls during one knot."""
    ratio = dt / positive(period, "The loop's period")
    if not (0.5 < ratio < 2**53 and abs(ratio - round(ratio)) <= DIVIDES * ratio):
        calls = min(ratio, 1e6)
        raise InputError(
            f"The loop's period must divide the policy's dt={dt:g}, got {float(period):.9g}. Use "
            f"period={dt / math.ceil(calls):.9g}, or synthesise the policy with dt={max(round(calls), 1) * period:.9g}."
        )
    return round(ratio)


def checked_time(t: Any, dt: float) -> tuple[float, float]:
    """The time, and how far rounding in its own type may have moved it."""
    values = t if type(t) is float else as_floats(t, "The time t")
    if not isinstance(values, float) and values.size != 1:
        raise InputError(f"The time t must be one number for the whole batch, got shape {values.shape}. Pass a float.")
    time = values if isinstance(values, float) else values.item()
    if not math.isfinite(time):
        raise InputError(f"The time t must be finite, got {time}. Check the loop's clock.")
    kind = str(getattr(t, "dtype", "")).removeprefix("torch.")
    rounding = abs(time) * {"float32": 2.0**-22, "float16": 2.0**-9, "bfloat16": 2.0**-6}.get(kind, 2.0**-51)
    if rounding > dt / 50:
        raise InputError(
            f"The time t must resolve the policy's dt={dt:g}, got {t!r}. Count from the start of the run, in float64."
        )
    return time, rounding
