"""What in a model stands in the way of a certificate, judged from its linearisation and from samples of f.

All of it is for messages: no proof rests on any of it.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, show
from ncp_torch.systems.linear import unreachable_modes
from ncp_torch.systems.misreadings import misreading
from ncp_torch.systems.system import System, scattered
from ncp_torch.systems.wording import involved, label, labels

# Modes this many times faster than the rest of the system make it stiff.
_STIFF = 30
# Rates below this share of the system's fastest are the noise of its finite differences.
_NOISE = 1e-7
_SIMULATED_STATES = 96


@dataclass(frozen=True)
class Obstacle:
    """A cause and its remedy, in sentences. No budget or search setting gets past one that is `decisive`."""

    message: str
    decisive: bool = True


def obstacles(system: System, states: Floats, epsilon: Floats, rate: float) -> list[Obstacle]:
    """Why a run may have fallen short.

    Args:
        system: The system.
        states: A few hundred states (n, d), spread over the region.
        epsilon: The core's half-widths.
        rate: The rate that was asked for.
    """
    if system.exhausted or not len(states):
        return []
    extent = np.maximum(np.abs(states - system.x_star).max(0), epsilon)
    try:
        with np.errstate(all="ignore"):
            return list(filter(None, _candidates(system, states, extent, epsilon, rate)))
    except Exception:
        # The user's code may raise at a probe, and advice must not cost a run its policy.
        return []


def _candidates(system: System, states: Floats, extent: Floats, epsilon: Floats, rate: float) -> list[Obstacle | None]:
    if not system.has_equations:
        # Advice is no reason to spend much of a simulator's budget or time.
        if system.rationed:
            return [growing_mode(system, extent)]
        states = states[:_SIMULATED_STATES]
    values = system.evaluate(states, _inputs(system, len(states)))
    immobile = (
        frozen_states(system, values)
        or growing_mode(system, extent)
        or conserved_quantity(system, states, values, extent)
        or slow_mode(system, states, extent, epsilon, rate)
    )
    doubt = misreading(system) if system.has_equations else ""
    misread = Obstacle(doubt, decisive=False) if doubt else None
    return [misread, undefined(system, states, values), immobile, stiffness(system, values, extent)]


def _inputs(system: System, count: int) -> Floats:
    """Admissible inputs, half of their entries at a bound, and unrelated to `scattered` states."""
    shares = scattered(count, system.state_dim + 1 + system.input_dim)[:, -system.input_dim :]
    return system.inputs.lower + np.clip(2 * shares - 0.5, 0, 1) * (system.inputs.upper - system.inputs.lower)


def undefined(system: System, states: Floats, values: Floats) -> Obstacle | None:
    """`values` is f at `states`. A simulator reports its own failures."""
    rows = np.flatnonzero(~np.isfinite(values).all(-1))
    if not len(rows) or not system.has_equations:
        return None
    row = rows[np.abs(states[rows] - system.x_star).max(-1).argmin()]
    entries = labels("state", np.flatnonzero(~np.isfinite(values[row])), system.state_names)
    return Obstacle(
        f"f is undefined in part of the region: at {show(states[row])} the derivative of {entries} is not finite. "
        "Keep the region and the input bounds to where f is defined, or extend f beyond that."
    )


def frozen_states(system: System, values: Floats) -> Obstacle | None:
    frozen = np.flatnonzero(~np.nan_to_num(values).any(0) & np.isfinite(values).any(0))
    if not len(frozen):
        return None
    return Obstacle(
        f"The derivative of {labels('state', frozen, system.state_names)} is 0 at every state and input tried, and a "
        "state that cannot move cannot converge. Make it a parameter of f, or add the term that drives it."
    )


def growing_mode(system: System, extent: Floats) -> Obstacle | None:
    for value, direction in unreachable_modes(system, extent):
        if value.real > 1e-6:
            return Obstacle(
                f"The system cannot be stabilised to first order: its linearisation grows at rate {value.real:.3g} "
                f"along a mode that no input reaches, in {_states_of(system, direction)}. Check the dynamics, or add "
                "an input that acts on that mode."
            )
    return None


def conserved_quantity(system: System, states: Floats, values: Floats, extent: Floats) -> Obstacle | None:
    """A linear or quadratic function of the state that no sample changes, such as a total mass or an energy."""
    defined, dim = np.isfinite(values).all(-1), system.state_dim
    offsets, speeds = (states[defined] - system.x_star) / extent, values[defined] / extent
    terms = [(i, i) for i in range(dim)] + list(itertools.combinations_with_replacement(range(dim), 2))
    products = [offsets[:, i] * speeds[:, j] + offsets[:, j] * speeds[:, i] for i, j in terms[dim:]]
    # Over a whole step of a map, the products are not the changes of quadratic functions.
    for changes in (speeds,) if system.discrete else (speeds, np.column_stack([speeds, *products])):
        if len(changes) < 2 * changes.shape[1]:
            break
        sizes = np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
        _, singular, combinations = np.linalg.svd(changes / sizes, full_matrices=False)
        if singular[-1] > _NOISE * singular[0]:
            continue
        used = involved(combinations[-1], 1e-4)
        axes = sorted({axis for term in used for axis in terms[term]})
        quantity = f"a quadratic function of {labels('state', axes, system.state_names)}"
        if max(used) < dim:
            weights = (combinations[-1] / sizes)[used] / extent[used]
            parts = (
                f"{weight / weights[0]:+.3g} {system.state_names[i]}" for weight, i in zip(weights, used, strict=True)
            )
            quantity = f"{' '.join(parts).removeprefix('+1 ')}, of {labels('state', axes, system.state_names)},"
        return Obstacle(
            f"The quantity {quantity} is conserved at every state and input tried, so the system cannot move to x* "
            "from where its value differs. Use it to eliminate a state, or add an input that changes it."
        )
    return None


def slow_mode(system: System, states: Floats, extent: Floats, epsilon: Floats, rate: float) -> Obstacle | None:
    """A mode that decays more slowly than `rate`, and that inputs do not reach, or reach from one side only."""
    a, b = system.jacobians()
    at_bound = (system.u_star == system.inputs.lower) | (system.u_star == system.inputs.upper)
    values, directions = np.linalg.eig((a * extent / extent[:, None]).T)
    unreached = unreachable_modes(system, extent)
    pinned = [mode for mode in zip(values, directions.T, strict=True) if at_bound.any() and not mode[0].imag]
    for index, (value, direction) in enumerate(unreached + pinned):
        if value.real <= -rate:
            continue
        best, where = _best_decay(system, states, extent, epsilon, direction), _states_of(system, direction)
        # Terms of higher order may do what the linearisation cannot, as when a car parks.
        if not best < rate:
            continue
        decays = min(best, -value.real) > 1e-6 * rate
        pace = "cannot move towards x*" if best <= 1e-6 * rate else f"decays at a rate of about {best:.3g} at best"
        lower = f"Ask for a rate below {min(best, -value.real):.3g}, or " if decays else ""
        if index < len(unreached):
            kind = "too slow" if decays else "marginal"
            said = f"The mode in {where} is uncontrollable and {kind}: no input reaches it, and it {pace}"
            fix = "add an input that acts on it, or leave it out of the model"
        else:
            acting = np.flatnonzero(at_bound & (np.abs(direction @ (b / extent[:, None])) > 0))
            if not len(acting) or _goes_round(system, extent, value, direction):
                continue
            said = (
                f"u* = {show(system.u_star)} lies on a bound of {labels('input', acting, system.input_names)}, which "
                f"can push only one way. From the other side the mode in {where} {pace}"
            )
            fix = "widen the input bounds past u*, or choose an equilibrium whose input lies inside them"
        return Obstacle(f"{said}, against the rate {rate:.3g} asked for. {lower + fix if lower else fix.capitalize()}.")
    return None


def _best_decay(system: System, states: Floats, extent: Floats, epsilon: Floats, direction: Any) -> float:
    """The fastest that any sample shrinks a mode which is just outside the core, on the mode's worse side."""
    offsets, plane = (states - system.x_star) / extent, np.stack([direction.real, direction.imag])
    amplitude = np.minimum(2 * np.abs(direction) @ (epsilon / extent), np.abs(offsets @ direction).max())
    phases = np.exp(1j * np.angle(offsets @ direction))
    change = amplitude * phases - offsets @ direction
    offsets = offsets + np.column_stack([change.real, change.imag]) @ np.linalg.pinv(plane, 1e-9).T
    speeds = system.evaluate(system.x_star + offsets * extent, _inputs(system, len(states))) / extent
    rates = -(speeds @ direction / (amplitude * phases)).real
    sides = [rates[np.isfinite(rates) & side] for side in (phases.real > 0, phases.real <= 0)]
    return min(side.max() if len(side) else np.inf for side in sides)


def _goes_round(system: System, extent: Floats, value: complex, direction: Any) -> bool:
    """An angle that turns only one way still comes back, if the region holds the whole circle."""
    whole = (system.chart.period > 0) & (extent > 0.45 * system.chart.period)
    return abs(value) < 1e-6 and bool(whole[involved(direction)].any())


def stiffness(system: System, values: Floats, extent: Floats) -> Obstacle | None:
    """Stable modes far faster than the other modes, and than the other states cross the region."""
    if system.discrete:
        return None
    poles, shapes = np.linalg.eig(system.jacobians()[0] * extent / extent[:, None])
    order = np.argsort(-np.abs(poles))
    poles, shapes = poles[order], shapes[:, order]
    duals = np.linalg.pinv(shapes)
    paces = np.quantile(np.nan_to_num(np.abs(values), posinf=0), 0.75, axis=0) / extent
    for count in range(1, system.state_dim):
        if poles[count - 1].real > _NOISE * abs(poles[0]):
            break
        participation = np.abs(shapes[:, :count] * duals[:count].T).sum(-1)
        fast = np.sort(np.argsort(-participation)[:count])
        # States that a fast mode shares in move fast too, until it has died out.
        rest = max(abs(poles[count]), paces[participation < 0.1].max(initial=0))
        if not 0 < _STIFF * rest <= abs(poles[count - 1]):
            continue
        # A pole that is slow beside its own state's motion, and fades away from x*, only shows a long region.
        if abs(poles[0]) >= paces[fast].max() or _persists(system, shapes[:, 0], abs(poles[0]), extent):
            return Obstacle(
                f"The system is stiff in {labels('state', fast, system.state_names)}: its time constant there is "
                f"{1 / abs(poles[0]):.2g}, against about {1 / rest:.2g} for the rest, and every step of search and "
                f"proof has to resolve it. Eliminate {label('state', int(participation.argmax()), system.state_names)}"
                f"{' and the other fast states' * (count > 1)}: set the derivative to 0, solve for the state, and "
                "substitute it in the other equations. If a sharp term is the cause, soften that.",
                decisive=False,
            )
    return None


def _persists(system: System, shape: Any, speed: float, extent: Floats) -> bool:
    """Whether a mode is still about as fast halfway to the region's edge."""
    offset = 0.5 * (shape / shape[np.abs(shape).argmax()]).real * extent
    ahead, behind = system.evaluate(system.x_star + np.stack([offset, -offset]), system.u_star)
    return bool(np.abs((ahead - behind) / extent).max() >= 0.3 * speed)


def _states_of(system: System, direction: Any) -> str:
    return labels("state", involved(direction), system.state_names)
