"""The fixed step between samples, and the check that time stamps keep to it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.errors import LogFileError

#: How far the time between two samples may be from its whole number of steps, as a share of one step.
JITTER = 0.3
# Drift shows only over many steps. An estimate of the step is trusted to the jitter spread over so many.
_LONG_RUN = 32
_CLOCK_ERROR = 1e-3


def checked_step(times: Floats, remaining: Ints, dt: float | None, place: Callable[[int], str]) -> tuple[float, float]:
    """The step, unless it is given, and the most that one differs from it. `remaining` counts each row's successors."""
    rows = np.flatnonzero(remaining > 0)
    steps = times[rows + 1] - times[rows]
    if (steps <= 0).any():
        row = int(rows[(steps <= 0).argmax()])
        raise LogFileError(
            f"{place(row + 1)}: time {'runs backwards' if times[row + 1] < times[row] else 'stands still'}, from "
            f"{times[row]:.12g} to {times[row + 1]:.12g}. Put each trajectory's rows in order, once each; "
            "if a new trajectory starts here, give it its own id in the column that `trajectory` names."
        )
    usual = steps[np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) < 0.5]
    mean, length = float(usual.mean()), len(rows) / np.count_nonzero(remaining == 0)
    doubt = float(np.abs(usual - mean).max() / np.clip(length, 1, _LONG_RUN)) + 1e-9 * mean
    dt = dt or _roundest(mean, doubt)
    if abs(mean - dt) > 2 * doubt + _CLOCK_ERROR * dt:
        raise LogFileError(
            f"{place(int(rows[0]) + 1)}: samples are {mean:.6g} apart, but dt is {dt:.6g}. "
            "All logs of a policy need one sampling rate; check the unit of time, or make another policy from these."
        )
    stray = np.abs(steps - dt)
    if (stray > JITTER * dt).any():
        row = int(rows[(stray > JITTER * dt).argmax()])
        step = times[row + 1] - times[row]
        raise LogFileError(
            f"{place(row + 1)}: {'a gap' if step > dt else 'a short step'} of {step:.6g} after time {times[row]:.12g}, "
            f"where samples must be {dt:.6g} apart. Restore what is missing, or start a new trajectory here."
        )
    return dt, float(stray.max())


def require_no_drift(times: Floats, remaining: Ints, dt: float, knots: int, place: Callable[[int], str]) -> None:
    """Steps that are each a little off must not add up over a signal."""
    spans = np.minimum(remaining, knots)
    elapsed = times[np.arange(len(times)) + spans] - times
    drifted = np.abs(elapsed - spans * dt) > JITTER * dt
    if drifted.any():
        row = int(drifted.argmax())
        raise LogFileError(
            f"{place(row)}: the {spans[row]} steps from here take {elapsed[row]:.6g}, where steps of {dt:.6g} take "
            f"{spans[row] * dt:.6g}. All logs of a policy need one steady sampling rate; leave out the others."
        )


def _roundest(estimate: float, tolerance: float) -> float:
    """The step, or the sampling rate, with the fewest digits that the stamps allow."""
    for digits in range(12):
        options = float(f"{estimate:.{digits}e}"), 1 / float(f"{1 / estimate:.{digits}e}")
        nearest = min(options, key=lambda option: abs(option - estimate))
        if abs(nearest - estimate) <= tolerance:
            return options[0] if abs(options[0] - nearest) < 1e-12 * nearest else nearest
    return estimate
