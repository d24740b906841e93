"""Paying for rounding from a certificate's measurement error and disturbance, or saying how much more it takes."""

from __future__ import annotations

import decimal
from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, show
from ncp_torch.errors import NotCertifiedError
from ncp_torch.policy.certificate import Certificate
from ncp_torch.policy.export.float32 import UNIT, Rounding

#: From a bound on the error of each input to a bound on the disturbance that it makes.
Effect = Callable[[Floats], Floats]

# Margins are asked for this many times over, since a new synthesis finds other cells and gains.
_ROOM = 4
# Gains that need more than this multiple of the reading's own rounding are too small to pay with.
_MOST_MULTIPLE = 64


def stated_margins(claim: Certificate, dim: int) -> tuple[Floats, Floats]:
    """The measurement error and the disturbance, zero where there is none."""
    return np.zeros(dim) + (claim.measurement_error or 0), np.zeros(dim) + (claim.disturbance or 0)


def margins_left(rounding: Rounding, claim: Certificate, effect: Effect | None) -> tuple[Floats, Floats]:
    """What rounding leaves of the measurement error and of the disturbance. `effect` is None without a system."""
    error, allowed = stated_margins(claim, len(rounding.reading))
    spare = (error - rounding.reading) * (1 - UNIT)
    if np.all(spare >= 0):
        for spent in _ways_to_pay(rounding, spare):
            unpaid = rounding.input_error(spent)
            if not unpaid.any():
                return _digits(spare - spent, decimal.ROUND_FLOOR), allowed
            if effect is not None and np.all((pushed := effect(unpaid)) <= allowed):
                left = np.where(pushed > 0, _digits((allowed - pushed) * (1 - UNIT), decimal.ROUND_FLOOR), allowed)
                return _digits(spare - spent, decimal.ROUND_FLOOR), left
    raise NotCertifiedError(_refusal(rounding, error, allowed, effect))


def _ways_to_pay(rounding: Rounding, spare: Floats) -> list[Floats]:
    """Shares of the spare measurement error to spend on the knots, those that leave the sensor most of it first."""
    multiple = rounding.multiple(rounding.reading)
    ways = [0 * spare, min(rounding.multiple(spare), 1) * spare, spare]
    if np.all(multiple * rounding.reading <= spare):
        ways.insert(int(multiple > _MOST_MULTIPLE), multiple * rounding.reading)
    return ways


def _refusal(rounding: Rounding, error: Floats, allowed: Floats, effect: Effect | None) -> str:
    multiple, unpaid = rounding.multiple(rounding.reading), rounding.input_error(0 * error)
    affordable = multiple <= _MOST_MULTIPLE
    by_gains = affordable and not rounding.input_error(multiple * rounding.reading).any()
    extra = _ROOM * multiple * rounding.reading if affordable else 0
    needed = rounding.winding + _ROOM * (rounding.reading - rounding.winding + extra)
    margins = f"measurement_error={_raised(error, needed).tolist()}"
    opening = (
        "The certificate must cover the rounding of float32, got a policy with a measurement error of "
        f"{show(error)} and a disturbance of {show(allowed)}. Rounding moves a reading by up to "
        f"{show(rounding.reading)} and an input by up to {show(unpaid)}."
    )
    if effect is None and unpaid.any() and not by_gains:
        return (
            f"{opening} No gain can pay for all of the latter, so it counts as a disturbance, which depends on the "
            f"dynamics. Pass system= to export_c: it then checks the disturbance, or names the one to synthesise "
            f"with, besides {margins}."
        )
    if effect is not None:
        # Other cells may have smaller gains, and their signals will round differently.
        pushed = effect(np.maximum(unpaid, UNIT * np.abs(rounding.tables["signals"]).max(0)))
        if np.isfinite(pushed).all():
            margins += f", disturbance={_raised(allowed, _ROOM * pushed).tolist()}"
        elif not by_gains:
            return (
                f"{opening} What the latter does to the system has no bound: f must be defined, and its slope in u "
                "finite, wherever the certificate lets the state go. Shrink the region, set keep_in, or export in "
                "float64."
            )
    return (
        f"{opening} Synthesise again with {margins}, and export that policy. These margins are the policy's own "
        "plus room for rounding: add any further error of your sensor."
    )


def _raised(margin: Floats, needed: Floats) -> Floats:
    return np.where(needed > 0, _digits(margin + needed, decimal.ROUND_CEILING), margin)


def _digits(values: Floats, direction: str) -> Floats:
    """Rounded to three digits, up or down."""
    context = decimal.Context(prec=3, rounding=direction)
    return np.array([float(context.create_decimal(value)) for value in values.tolist()])
