"""The tables in float32, and bounds on every rounding of the C that plays them. docs/theory/float32.md derives them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.errors import InputError
from ncp_torch.policy.export.tables import Tables, tables_of
from ncp_torch.policy.policy import Policy

#: The unit round-off, with 1% more for products of round-offs and for evaluating these bounds in float64.
UNIT = 1.01 * 2.0**-24
#: The C flags an angle that is read further than this many periods from x*.
MOST_TURNS = 16.25
# No number is larger, so no sum of products overflows, and all that one sum loses to underflow is below _UNDERFLOW.
_LARGEST, _UNDERFLOW = 2.0**56, 2.0**-80
# An offset's count of periods has to fit an int.
_MOST_PERIODS = 2.0**16


@dataclass(frozen=True)
class Rounding:
    """The C acts as the exact law would on a reading that is off by `reading`, but for the errors of its knots.

    The knots are all that can be played, and the core's.
    """

    tables: Tables
    reading: Floats  # (d,)
    winding: Floats  # (d,): the part of `reading` that comes from reducing an angle, whatever the cells are
    gains: Floats  # (n, m, d), in size
    before_clip: Floats  # (n, m): the error of each knot's sum that does not scale with its gains
    after_clip: Floats  # (m,): how far a bound that can be reached was moved

    def input_error(self, spent: Floats) -> Floats:
        """(m,): what remains once the gains have passed on a further measurement error of `spent`."""
        paid = self.gains @ spent * (1 - UNIT)
        return (np.maximum(self.before_clip - paid, 0).max(0) + self.after_clip) * (1 + UNIT)

    def multiple(self, shape: Floats) -> float:
        """How many times the measurement error `shape` pays for every knot that has a gain."""
        paid = self.gains @ shape
        with np.errstate(over="ignore"):
            return float((self.before_clip[paid > 0] / paid[paid > 0]).max(initial=0)) * (1 + 4 * UNIT)


def state_reach(policy: Policy) -> Floats:
    """Bounds |wrap(x - x*)| at all times, from every certified start, by the policy's own claims."""
    data, claim, lookup = policy.data, policy.certificate, policy._lookup()
    if data.regulator is not None:
        core, cells, _ = policy.funnels()
        reach = core.funnels.join(cells).reach.max((0, 1)).astype(np.float64)
    else:
        cells_norm = data.metric.ceiling(lookup.index.centers, lookup.index.radii + lookup.error).max()
        start = data.level or max(cells_norm, data.metric.box_length(data.epsilon + lookup.error))
        reach = data.metric.reach * max(claim.gain * start, claim.offset) * (1 + 2.0**-12)
    return np.where(data.chart.period > 0, np.minimum(reach, data.chart.period / 2), reach)


def rounding_of(policy: Policy) -> Rounding:
    data, lookup = policy.data, policy._lookup()
    exact, period, origin = tables_of(lookup), data.chart.period, np.abs(data.x_star)
    centers, radii, periodic, dim = exact["centers"], exact["radii"], period > 0, len(period)
    if data.regulator is None:
        # Without feedback the state is read only at switches, where it is on the table.
        reach = np.maximum((np.abs(centers - data.x_star) + radii).max(0), data.epsilon) + lookup.error
    else:
        reach = state_reach(policy)
    reach = np.where(periodic, period / 2, reach + lookup.error)
    anchors = np.vstack([data.x_star, centers, exact["references"] if data.regulator else centers])
    span = reach + np.abs(anchors - data.x_star).max(0)
    exact |= _unit_balls(exact)
    _require_range(exact | {"reach": span, "dt": np.array([data.dt, 1 / data.dt])}, span + origin, period)

    winding = UNIT * (58 * period + 8 * origin) * periodic
    read = np.where(periodic, winding, UNIT * (origin + reach))
    offset_error = UNIT * (np.abs(anchors).max(0) + span + (8 * span + 3 * period) * periodic) + _UNDERFLOW
    offsets = np.where(periodic, period / 2, span) + offset_error
    reading = read + 2 * offset_error + UNIT * (4 * radii.max(0) + (2 * dim + 6) * offsets)

    lower, upper = _up(data.inputs.lower), _down(data.inputs.upper)
    if np.any(lower > upper):
        raise InputError(
            f"With dtype='float32' the bounds of each input must hold a float32 number, got {data.inputs}. Widen "
            "them, or export in float64."
        )

    def stored(signals: Floats) -> Any:
        """Feedback may aim beyond a bound. Any other signal is played as it is stored."""
        nearest = signals.astype(np.float32)
        inside = (data.inputs.lower <= signals) & (signals <= data.inputs.upper)
        return np.where(inside, nearest.clip(lower, upper), nearest)

    tables = {name: values.astype(np.float32) if values.dtype.kind == "f" else values for name, values in exact.items()}
    tables |= {name: stored(exact[name]) for name in ("signals", "u_star")}
    tables |= {name: _up(exact[name] + offset_error) for name in ("radii", "epsilon") if name in exact}
    tables |= {"bottom": _up(exact["bottom"]), "top": _down(exact["top"]), "tolerance": np.zeros(dim, np.int8)}
    if lookup.law.parameters:
        tables |= {"u_lower": lower, "u_upper": upper}

    signals, gains = _knots(policy, exact)
    played, acts = stored(signals).astype(np.float64), gains.any(-1)
    swing = (gains @ offsets * (1 + 32 * UNIT) + _UNDERFLOW) * acts
    total = np.minimum(np.abs(played) + swing, np.maximum(np.abs(data.inputs.lower), np.abs(data.inputs.upper)))
    before_clip = np.abs(played - signals) + (UNIT * total + _UNDERFLOW) * acts
    after_clip = np.maximum(
        (lower - data.inputs.lower) * (played - swing * (1 + UNIT) - 2 * before_clip * acts < lower).any(0),
        (data.inputs.upper - upper) * (played + swing * (1 + UNIT) + 2 * before_clip * acts > upper).any(0),
    )
    return Rounding(tables, reading, winding, gains, before_clip, after_clip)


def _unit_balls(exact: Tables) -> Tables:
    """Each weight over its level, so that the squares near a ball's edge are near 1."""
    scaled: Tables = {}
    for prefix in ("", "core_"):
        if f"{prefix}weight" in exact:
            scaled |= {f"{prefix}weight": exact[f"{prefix}weight"] / exact[f"{prefix}level"]}
            scaled |= {f"{prefix}level": np.ones(1)}
    return scaled


def _knots(policy: Policy, exact: Tables) -> tuple[Floats, Floats]:
    """The signal (n, m) and the sizes of the gains (n, m, d) of every knot, the core's last."""
    signals, core = exact["signals"], exact.get("core_gains", np.zeros((len(exact["u_star"]), len(exact["x_star"]))))
    if "gain_start" in exact:
        stored = policy._lookup().stored
        played = np.arange(stored["signals"].shape[1]) < stored["steps"][:, None]
        signals = stored["signals"][stored["signal_index"]][played]
    gains = exact["gains"] if "gains" in exact else np.broadcast_to(0 * core, (len(signals), *core.shape))
    return np.vstack([signals, exact["u_star"]]), np.abs(np.concatenate([gains, core[None]]))


def _require_range(arrays: Tables, sizes: Floats, period: Floats) -> None:
    for name, values in arrays.items():
        if not np.all(np.abs(values) <= _LARGEST):
            raise InputError(
                f"With dtype='float32' a policy's numbers must be at most {_LARGEST:.2g} in size, got "
                f"{np.abs(values).max():.3g} for its {name}. Choose other units, or export in float64."
            )
    if np.any((period > 0) & ((sizes > _MOST_PERIODS * period) | (period < 1 / _LARGEST))):
        raise InputError(
            f"With dtype='float32' each period must be resolvable at the size of its state, got {period.tolist()} "
            f"at {sizes.tolist()}. Move the equilibrium nearer to 0, or export in float64."
        )


def _up(values: Floats) -> Any:
    nearest = values.astype(np.float32)
    return np.where(nearest < values, np.nextafter(nearest, np.float32(np.inf)), nearest)


def _down(values: Floats) -> Any:
    return -_up(-values)
