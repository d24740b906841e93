"""The paper's formulas, as small functions. They describe the theory: a policy's guarantee is its `certificate`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ncp_torch.arrays import Floats, Mask, as_floats, positive, whole
from ncp_torch.errors import InputError, InputTypeError

if TYPE_CHECKING:
    from ncp_torch.policy.policy import Policy
    from ncp_torch.systems.system import System

__all__ = [
    "Constants",
    "PaperConstants",
    "Recurrence",
    "bootstrap_rate",
    "cell_bound",
    "check_recurrence",
    "least_horizon",
    "paper_constants",
    "rho",
    "theorem1_constants",
    "theorem2_constants",
    "theorem4_constants",
]


class Constants(NamedTuple):
    """K and c in the paper's `|x(t)| <= K exp(-rate t) |x(0)| + c`. Infinite where they overflow."""

    gain: float
    offset: float


@dataclass(frozen=True)
class PaperConstants:
    """Theorem 2's K and c for a policy, with the L that they used and, in words, its source. Not a guarantee."""

    gain: float
    offset: float
    lipschitz: float
    source: str


def least_horizon(rate: float, best_rate: float, gain: float) -> float:
    """Theorem 3 needs a horizon above this: ln(K) / (lambda - alpha).

    Args:
        rate: alpha, the rate to certify.
        best_rate: lambda, a rate at which some input steers every state to the equilibrium.
        gain: K, the overshoot of that steering.
    """
    if positive(rate, "rate") >= positive(best_rate, "best_rate"):
        raise InputError(f"rate must be below best_rate, got {rate} and {best_rate}. Ask for a lower rate.")
    return math.log(_at_least(gain, "gain", 1)) / (best_rate - rate)


def rho(rate: float, best_rate: float, gain: float, horizon: float, lipschitz: float) -> float:
    """Theorem 3's radius of a cell, as a share of its distance from the equilibrium.

    Args:
        rate: alpha, the rate to certify.
        best_rate: lambda, a rate at which some input steers every state to the equilibrium.
        gain: K, the overshoot of that steering.
        horizon: tau, which must exceed `least_horizon`.
        lipschitz: L, which may be one-sided and so negative.
    """
    if positive(horizon, "horizon") <= (least := least_horizon(rate, best_rate, gain)):
        raise InputError(f"horizon must exceed ln(K) / (lambda - alpha) = {least:.6g}, got {horizon}. Lengthen it.")
    growth = _exp((_at_least(lipschitz, "lipschitz", -math.inf) + rate) * horizon)
    return (1 - gain * math.exp((rate - best_rate) * horizon)) / (1 + growth)


def cell_bound(rho: float, state_dim: int, radius: float, epsilon: float) -> int:
    """The cells that Theorem 3's proof builds, which is O((3 / rho)^d log(R / epsilon)).

    Args:
        rho: The result of `rho`.
        state_dim: d.
        radius: R, the radius of the region in the max norm.
        epsilon: The radius of the core.
    """
    if positive(epsilon, "epsilon") >= positive(radius, "radius"):
        raise InputError(f"epsilon must be below radius, got {epsilon} and {radius}. Choose a smaller epsilon.")
    pieces = 3 ** whole(state_dim, "state_dim")
    annuli = _triplings(math.log(2 * radius - epsilon) - math.log(epsilon))
    return annuli * (pieces - 1) * pieces ** _triplings(-math.log(positive(rho, "rho")))


def theorem1_constants(
    rate: float, horizon: float, lipschitz: float, delta: float, lower: float = 1.0, upper: float = 1.0
) -> Constants:
    """K and c for a recurrent control Lyapunov function V.

    Args:
        rate: alpha.
        horizon: tau.
        lipschitz: L.
        delta: The level of V below which it need not fall.
        lower: a1, in `a1 |x| <= V(x) <= a2 |x|`.
        upper: a2.
    """
    if positive(lower, "lower") > positive(upper, "upper"):
        raise InputError(f"lower must not exceed upper, got {lower} and {upper}. Swap them.")
    drift = _at_least(lipschitz, "lipschitz", 0) * positive(horizon, "horizon")
    excursion, level = 1 + drift * _exp(drift), _at_least(delta, "delta", 0) / lower
    return Constants(upper / lower * _exp(positive(rate, "rate") * horizon) * excursion, level and level * excursion)


def theorem2_constants(rate: float, horizon: float, lipschitz: float, epsilon: float) -> Constants:
    """K and c for a chain policy.

    Args:
        rate: alpha.
        horizon: tau, the longest signal.
        lipschitz: L.
        epsilon: The radius of the core.
    """
    return theorem1_constants(rate, horizon, lipschitz, positive(epsilon, "epsilon"))


def theorem4_constants(
    rate: float,
    horizon: float,
    lipschitz: float,
    epsilon: float,
    new_duration: float,
    new_lipschitz: float,
    bootstrapped: bool = False,
) -> Constants:
    """K' and c' once a cell is added. K' has tau' throughout, as its proof requires.

    Args:
        rate: alpha', the rate of the enlarged policy.
        horizon: tau of the old policy.
        lipschitz: L of the old policy.
        epsilon: The radius of the core.
        new_duration: tau_j, the length of the new cell's signal.
        new_lipschitz: L_j, on the new cell's tube.
        bootstrapped: The cell holds by condition 2b, not by 2a.
    """
    old, duration = theorem2_constants(rate, horizon, lipschitz, epsilon), positive(new_duration, "new_duration")
    longest = horizon + duration if bootstrapped else max(horizon, duration)
    widest = max(lipschitz, _at_least(new_lipschitz, "new_lipschitz", 0))
    return Constants(theorem2_constants(rate, longest, widest, epsilon).gain, old.offset)


def bootstrap_rate(rate: float, duration: float, next_duration: float, growth: float) -> float:
    """The largest alpha' that Theorem 4's condition 2b allows through one successor. At 0 or below, 2b fails.

    Args:
        rate: alpha, the successor's rate.
        duration: tau_j, the length of the new cell's signal.
        next_duration: tau_i, the length of the successor's.
        growth: The successor's greatest norm over the new cell's least.
    """
    gained = positive(rate, "rate") * positive(next_duration, "next_duration") - math.log(positive(growth, "growth"))
    return min(gained / (positive(duration, "duration") + next_duration), rate)


def paper_constants(policy: Policy, system: System | None = None) -> PaperConstants:
    """What Theorem 2's formulas give for a policy, to set beside its certified gain and offset.

    Args:
        policy: The policy. Its certificate's own L is used if it has one.
        system: Otherwise, L is sampled from this system over the policy's region.
    """
    data, stored = policy.data, policy.certificate.parameters
    if data.regulator is not None:
        raise InputError(
            "The paper's formulas are for signals without feedback, got a policy made with feedback=True. Read its "
            "certificate and its settling_time instead."
        )
    if data.discrete or (system is not None and system.discrete):
        raise InputError(
            "The paper's formulas are for continuous time, got a map (a system with dt). Read the policy's "
            "certificate and its settling_time instead."
        )
    if "lipschitz" in stored:
        constant, source = _at_least(stored["lipschitz"], "The stored L", -math.inf), str(stored.get("source", "given"))
    elif system is None:
        raise InputError("This policy stores no Lipschitz constant, so one has to be sampled. Pass its system.")
    else:
        # Imported late, so that the formulas do not wait for torch.
        from ncp_torch.certify.lipschitz.samples import fastest_parting

        constant = fastest_parting(system, data, data.region_boxes.hull()).rate
        source = "sampled on the region" + ("" if system.parameters is None else ", at the middle of the parameters")
    longest = data.dt * max([data.default_steps, *policy.steps.tolist()])
    core = float(data.metric.box_length(data.epsilon))
    return PaperConstants(
        *theorem2_constants(policy.certificate.rate, longest, max(constant, 0), core), constant, source
    )


@dataclass(frozen=True)
class Recurrence:
    """A sampled check, which can refute recurrence along given trajectories but proves nothing about others.

    Attributes:
        checked: (n, k), the samples in the set that have a whole horizon after them.
        violated: (n, k), those after which V did not return in time.
        worst: The largest excess of V's best return over what is allowed; 0 or less if none was violated.
    """

    checked: Mask
    violated: Mask
    worst: float

    def __bool__(self) -> bool:
        return not self.violated.any()

    def __str__(self) -> str:
        return f"V failed to recur at {self.violated.sum()} of {self.checked.sum()} states (sampled, not a proof)."


def check_recurrence(
    function: Callable[[Any], Any],
    times: Any,
    states: Any,
    rate: float,
    horizon: float,
    delta: float = 0.0,
    *,
    inside: Callable[[Any], Any] | None = None,
) -> Recurrence:
    """Test the R-CLF condition from every sample: `min exp(rate t) (V(x(t)) - delta) <= max(V(x(0)) - delta, 0)`.

    Args:
        function: V, from states (..., d) to values (...). It gets `states` as they were passed.
        times: (k,), increasing.
        states: (n, k, d) or (k, d), such as the `states` that `ncp.simulate` returns.
        rate: alpha.
        horizon: tau, the longest that V may take to return.
        delta: The level below which V need not fall.
        inside: Says of states (..., d) whether they are in the set S. Only those count; by default all do.
    """
    rate, horizon, delta = positive(rate, "rate"), positive(horizon, "horizon"), _at_least(delta, "delta", 0)
    clock, shape = as_floats(times, "times"), as_floats(states, "states").shape[:-1]
    if clock.ndim != 1 or len(shape) not in (1, 2) or shape[-1] != len(clock) or not np.all(np.diff(clock) > 0):
        raise InputError(
            f"times must increase and match the states' next to last axis, got shapes {clock.shape} and "
            f"{(*shape, 'd')}. Pass times (k,) and states (n, k, d)."
        )
    excess = _per_state(function, "function", states, shape) - delta
    counted = np.ones(excess.shape, bool) if inside is None else _per_state(inside, "inside", states, shape) > 0
    checked = counted & (clock + horizon * (1 - 1e-9) <= clock[-1:])
    if not checked.any():
        raise InputError(f"No sample in the set has horizon={horizon} after it. Pass longer trajectories.")
    best, returns = np.full(excess.shape, np.inf), np.where(counted, excess, np.inf)
    for lag in range(1, len(clock)):
        waits = clock[lag:] - clock[:-lag]
        if not (timely := waits <= horizon * (1 + 1e-9)).any():
            break
        best[:, :-lag] = np.fmin(best[:, :-lag], np.where(timely, np.exp(rate * waits) * returns[:, lag:], np.inf))
    over = np.nan_to_num(best - np.maximum(excess, 0), nan=np.inf, posinf=np.inf)
    return Recurrence(checked, checked & (over > 0), float(over[checked].max()))


def _per_state(function: Callable[[Any], Any], name: str, states: Any, shape: tuple[int, ...]) -> Floats:
    if not callable(function):
        raise InputTypeError(f"{name} must be a function of states, got {function!r}. Pass the function itself.")
    values = as_floats(function(states), f"The result of {name}")
    if values.shape != shape:
        raise InputError(f"{name} must return one value per state, shape {shape}, got {values.shape}. Reduce axis -1.")
    return np.atleast_2d(values)


def _at_least(value: Any, name: str, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, got {value!r}. Pass a float.")
    if not (math.isfinite(value) and float(value) >= least):
        raise InputError(f"{name} must be finite and at least {least}, got {value}. Choose such a number.")
    return float(value)


def _exp(exponent: float) -> float:
    return math.exp(exponent) if exponent < 709 else math.inf


def _triplings(logarithm: float) -> int:
    """The least whole power of 3 that reaches exp(logarithm), whatever the rounding of an exact power."""
    return max(math.ceil(logarithm / math.log(3) - 1e-12), 0)
