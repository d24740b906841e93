"""Signs that a function is not the f that was declared: it takes other arguments, or mixes up maps and flows."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from ncp_torch.arrays import Floats

if TYPE_CHECKING:
    from ncp_torch.systems.system import System

# Case counts: T is a temperature.
_TIMES = {"t", "time", "t0", "ts"}
_STATES = {"x", "X", "y", "z", "xs", "state", "states"}
_INPUTS = {"u", "U", "us", "input", "inputs", "control", "controls", "ctrl", "action", "actions"}
_STEP_REMEDY = "Without dt, f must return the derivative. For a map, pass its step: System(f, ..., dt=...)."
_FLOW_REMEDY = "With dt, f must return the next state. For a derivative, leave dt out of System: synthesize takes one."
# Eigenvalues of larger systems are not worth the wait.
_MOST_STATES = 64


def misreading(system: System) -> str:
    """What to say of a function that runs as f(x, u), but seems to be meant otherwise. Empty if it does not."""
    return _other_arguments(system) or (_derivative(system) if system.discrete else _step_map(system))


def wrong_arguments(f: Any, uncertain: bool = False) -> str:
    """For a function that failed as f(x, u), or f(x, u, p) if `uncertain`: how its signature is to blame, if it is."""
    parameters = _positional(f)
    names = [parameter.name.strip("_") for parameter in parameters]
    needed = [name for name, parameter in zip(names, parameters, strict=True) if parameter.default is parameter.empty]
    if _takes_time_first(names) or _TIMES.intersection(needed[2:] if _INPUTS.intersection(names[1:2]) else needed):
        return _no_time(parameters)
    if _swapped(names):
        return _state_first(parameters)
    if uncertain and (len(needed) > 3 or 0 < len(parameters) < 3):
        return (
            f"With parameters=, f takes (x, u, p), got a function of {_spelt(parameters)}. Give it one third argument "
            "and read each parameter as p[..., i], or leave parameters= out."
        )
    if not uncertain and len(needed) > 2:
        return (
            f"f takes (x, u) and nothing else, no time either, got a function of {_spelt(parameters)}. Bind the other "
            "arguments with a lambda or functools.partial. For an uncertain p in f(x, u, p), pass parameters=Box."
        )
    return ""


def other_kind(system: System) -> str:
    """For a pair that is no equilibrium: the remedy, if it would be one with `dt` given, or left out."""
    if system.discrete:
        with torch.no_grad():
            value = system(torch.tensor(system.x_star), torch.tensor(system.u_star)).numpy()
        vanishes = system.x_star.any() and np.abs(value).max() <= 1e-3 * np.abs(system.x_star).max()
        return f"That is 0, so f looks like a derivative. {_FLOW_REMEDY}" if vanishes else ""
    change = system.evaluate(system.x_star, system.u_star) - system.x_star
    if system.x_star.any() and np.abs(change).max() <= 1e-3 * np.abs(system.x_star).max() and _near_identity(system):
        return f"That is x* itself, so f looks like a step map, which returns the next state. {_STEP_REMEDY}"
    return ""


def gains_its_period(gains: Floats, period: float) -> str:
    """For a state whose own output changed by `gains` when its period was added to it."""
    if np.allclose(gains, period, rtol=1e-4):
        return f"It gains that very period, so f looks like a step map, which returns the next state. {_STEP_REMEDY}"
    return ""


def _other_arguments(system: System) -> str:
    parameters = _positional(system.f)
    names = [parameter.name.strip("_") for parameter in parameters]
    if _swapped(names):
        return _state_first(parameters)
    # A lone t may be a temperature or a torque, but then f makes use of it.
    unused = (name in _TIMES and _ignores(system, place) for place, name in enumerate(names[:2]))
    return _no_time(parameters) if _takes_time_first(names) or any(unused) else ""


def _takes_time_first(names: list[str]) -> bool:
    return len(names) > 1 and names[0] in {*_TIMES, ""} and names[1] in _STATES


def _swapped(names: list[str]) -> bool:
    return len(names) > 1 and names[0] in _INPUTS and names[1] in _STATES


def _no_time(parameters: list[inspect.Parameter]) -> str:
    return (
        f"f takes (x, u) and no time, got a function of {_spelt(parameters)}. Its first argument is always the state, "
        "and its second the input. Drop the time, or wrap the function, as in lambda x, u: f(0.0, x, u)."
    )


def _state_first(parameters: list[inspect.Parameter]) -> str:
    return f"f takes (x, u), the state first, got a function of {_spelt(parameters)}. Swap its arguments."


def _spelt(parameters: list[inspect.Parameter]) -> str:
    return f"({', '.join(parameter.name for parameter in parameters)})"


def _positional(f: Any) -> list[inspect.Parameter]:
    """A wrapper that names its own arguments is believed; one that passes `*args` on is looked through."""
    f = getattr(f, "_orig_mod", f)
    for follow in (False, True):
        try:
            signature = inspect.signature(f.forward if isinstance(f, nn.Module) else f, follow_wrapped=follow)
        except (TypeError, ValueError):
            continue
        if found := [entry for entry in signature.parameters.values() if entry.kind <= entry.POSITIONAL_OR_KEYWORD]:
            return found
    return []


def _ignores(system: System, place: int) -> bool:
    arguments = list(system.samples(8))
    values = system.evaluate(*arguments)
    arguments[place] = arguments[place][::-1].copy()
    return np.array_equal(values, system.evaluate(*arguments))


def _step_map(system: System) -> str:
    # A map is zero at its fixed point only if that is the origin.
    if system.x_star.any() or not _near_identity(system):
        return ""
    a, b = system.jacobians()
    gap = np.abs(a - np.eye(len(a))).max()
    # x' = x + u and its like are the textbook unstable plants. A map would have its step in front of u.
    if np.allclose(a, np.diag(np.diag(a))) and np.abs(b).max() > 0.45 and not 1e-6 < gap < 0.099:
        return ""
    return (
        "df/dx at the equilibrium is close to the identity, so f looks like a step map, which returns the next state. "
        f"{_STEP_REMEDY}"
    )


def _derivative(system: System) -> str:
    """A sampled plant keeps most of some state over a step. With dt=1 it is a difference equation, which need not."""
    if system.dt is None or system.dt == 1 or system.x_star.any() or system.state_dim > _MOST_STATES:
        return ""
    if (1 + system.dt * np.diag(system.jacobians()[0])).max() >= 0.02:
        return ""
    return (
        "No state carries over to its own next value at the equilibrium (the diagonal of df/dx is nowhere positive), "
        f"so f looks like a derivative. {_FLOW_REMEDY}"
    )


def _near_identity(system: System) -> bool:
    """Judged by the diagonal and the eigenvalues, which do not depend on the states' units."""
    if system.state_dim > _MOST_STATES:
        return False
    change = system.jacobians()[0] - np.eye(system.state_dim)
    diagonal = np.abs(np.diag(change))
    return bool(diagonal.min() < 0.25 and max(diagonal.max(), np.abs(np.linalg.eigvals(change)).max()) < 0.48)
